"""The report's section on the person's anatomy: the coregistration, and sources on slices."""

from collections import Counter
from collections.abc import Iterator
from pathlib import Path

import numpy as np
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from rtmeg.anatomy.person import Person
from rtmeg.anatomy.slices import PLANES, Slices
from rtmeg.config.model import Config
from rtmeg.errors import InputError
from rtmeg.folder import run_folder
from rtmeg.report.html import image, table, text
from rtmeg.report.plots import BLUE, ORANGE, png
from rtmeg.report.rows import Rows, strongest
from rtmeg.stream.block import Flag, flag_words
from rtmeg.types import Matrix

_GREY = "#999999"
# Sources this close to a slice are drawn on it, and this close to each other are counted together.
_NEAR = 0.01  # m
_MOST_COMPARED, _MOST_REGIONS = 500, 8
_VIEWS = ((0, 1, "from above", "LR"), (0, 2, "from behind", "LR"), (1, 2, "from the right", "PA"))


def section(folder: Path, config: Config) -> Iterator[str]:
    try:
        person = config.head.person(run_folder.read_array(folder))
        lines, slices = list(person.describe()) if person else [], Slices.of(person)
    except InputError as error:
        yield f"<h2>Anatomy</h2>{text(f'The anatomy cannot be drawn. {error}')}"
        return
    if not person:
        return
    yield "<h2>Anatomy</h2>" + "".join(text(f"{line}.") for line in lines)
    if person.conductor:
        yield image(_coregistration(person), "Sensors, head shape and skull")
    for name, what in (("dipoles.tsv", "dipoles"), ("sources.tsv", "strongest sources")):
        rows = [r for r in _rows(folder / name) if r["flags"] == "0"]
        if rows:
            yield from _cloud(rows, what, slices)
    for condition, row in sorted({r["condition"]: r for r in _rows(folder / "evoked.tsv")}.items()):
        if not int(row["flags"]) & Flag.NO_SOURCE:
            doubt = flag_words(int(row["flags"]))
            words = f"The dipole of condition {condition}: {_place(row)}."
            yield text(words + f" It is flagged: {doubt}." * bool(doubt))
            if slices:
                yield image(_slices(slices, _points([row]), 0, bool(doubt)), "Evoked dipole")


def _rows(path: Path) -> Rows:
    """Those that have a position."""
    return [row for row in strongest(path) if np.isfinite(float(row.get("mri_x") or "nan"))]


def _points(rows: Rows) -> Matrix:
    return np.array([[row[axis] for axis in "xyz"] for row in rows], dtype=float)


def _place(row: dict[str, str]) -> str:
    words = [row.get("region", "")]
    for frame in ("mri", "mni"):
        if f"{frame}_x" in row:
            numbers = ", ".join(f"{1e3 * float(row[f'{frame}_{axis}']):z.0f}" for axis in "xyz")
            words.append(f"{frame.upper()} ({numbers}) mm")
    return ", ".join(filter(None, words))


def _cloud(rows: Rows, what: str, slices: Slices | None) -> Iterator[str]:
    points, step = _points(rows), 1 + len(rows) // _MOST_COMPARED
    near = np.linalg.norm(points[::step, None] - points[::step], axis=-1) < _NEAR
    typical = step * int(near.sum(axis=1).argmax())
    yield text(f"The {len(rows)} unflagged {what} are densest at: {_place(rows[typical])}.")
    if slices:
        yield image(_slices(slices, points, typical, False), what.capitalize())
    if "region" in rows[0]:
        counts = Counter(row["region"] for row in rows).most_common(_MOST_REGIONS)
        yield table(("region", what), ((name, f"{n / len(rows):.0%}") for name, n in counts))


def _slices(slices: Slices, points: Matrix, chosen: int, flagged: bool) -> bytes:
    """Through the chosen point, with those that lie near each slice."""
    figure, places, half = (
        Figure((9, 3.2), layout="constrained"),
        slices.placed(points),
        slices.half,
    )
    for plane, (axes, (right, up, name, sides)) in enumerate(
        zip(figure.subplots(1, 3), PLANES, strict=True)
    ):
        if (grey := slices.picture(plane, places[chosen])) is not None:
            axes.imshow(grey, cmap="gray", vmin=0, vmax=255, extent=(-half, half, -half, half))
        axes.add_collection(
            LineCollection(
                list(slices.outline(plane, places[chosen])), colors=_GREY, linewidths=0.8
            )
        )
        near = places[np.abs(places - places[chosen])[:, 3 - right - up] < _NEAR]
        colour = "black" if flagged else ORANGE
        axes.plot(*near[:, [right, up]].T, ".", color=colour, markersize=3)
        axes.plot(
            *places[chosen, [right, up]], "X" if flagged else "o", color=colour, mec="white", ms=8
        )
        for x, side in zip((0.04, 0.92), sides, strict=True):
            axes.text(x, 0.04, side, transform=axes.transAxes, color="white", fontweight="bold")
        axes.set(xlim=(-half, half), ylim=(-half, half), xticks=[], yticks=[], title=name)
        axes.set(aspect="equal", facecolor="black")
    return png(figure)


def _coregistration(person: Person) -> bytes:
    """In the head frame: sections through the middle of the model, and the points near them."""
    assert person.conductor
    array, skull = person.array, person.conductor.skull
    groups = {
        "sensors": (array.head_loc[array.picks("mag", "grad", located=True), :3], BLUE),
        "head shape": (person.shape, ORANGE),
    }
    figure = Figure((9, 3.4), layout="constrained")
    for axes, (right, up, name, sides) in zip(figure.subplots(1, 3), _VIEWS, strict=True):
        across = 3 - right - up
        for surface, label in ((skull, "inner skull"), (person.scalp, None)):
            if surface:
                lines = 1e3 * surface.section(across, skull.centre[across])[..., [right, up]]
                axes.add_collection(
                    LineCollection(list(lines), colors="black" if label else _GREY, label=label)
                )
        for label, (points, colour) in groups.items():
            near = np.abs(points[:, across] - skull.centre[across]) < 2.5 * _NEAR
            axes.plot(*1e3 * points[~near][:, [right, up]].T, ".", color=colour, ms=2, alpha=0.15)
            axes.plot(*1e3 * points[near][:, [right, up]].T, ".", color=colour, ms=4, label=label)
        axes.set(aspect="equal", title=name, xlabel=f"{sides[0]}      mm      {sides[1]}")
    figure.legend(*figure.axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=3)
    return png(figure)
