"""The report's plots, as PNG bytes."""

import io
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure
from matplotlib.patches import Circle

from rtmeg.report.spectra import Spectra
from rtmeg.sensors.head import Head
from rtmeg.sensors.units import density_unit, readable_unit
from rtmeg.types import Matrix, Vector

Columns = dict[str, Vector]
ORANGE, BLUE, GREEN, PURPLE = "#e69f00", "#0072b2", "#009e73", "#cc79a7"
_GREY = "#bbbbbb"


def _figure(
    rows: int = 1, columns: int = 1, height: float = 2.8, **more: Any
) -> tuple[Figure, Any]:
    figure = Figure((9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **more)


def png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def _course(axes: Any, table: Columns, name: str, colour: str, unit: str = "") -> float:
    """Flagged values are grey and do not set the range. The line breaks where rows are missing.

    Returns the factor from the SI `unit` to that of the axis.
    """
    times, trusted = table["time"], table["flags"] == 0
    sizes = np.abs(table[name][np.isfinite(table[name]) & (trusted | ~trusted.any())])
    factor, unit = readable_unit(sizes.max(initial=0.0), unit)
    values = factor * table[name]
    steps = np.diff(times, append=times[-1])
    values = np.where(steps > 2.5 * np.median(steps), np.nan, values) if len(steps) > 2 else values
    axes.plot(times, np.where(trusted, values, np.nan), color=colour, linewidth=0.8)
    if trusted.any():
        axes.set_ylim(axes.get_ylim())
    axes.plot(times[~trusted], values[~trusted], ".", color=_GREY, markersize=2)
    axes.set_ylabel(f"{name} ({unit})" if unit else name, parse_math=False)
    return factor


def spectra(found: Spectra) -> bytes:
    (figure, axes), (factor, unit) = _figure(), density_unit(found.unit)
    axes.loglog(found.freqs, factor * found.raw, color=ORANGE, label="raw")
    axes.loglog(found.freqs, factor * found.cleaned, color=BLUE, label="cleaned")
    axes.set(xlabel="Hz", ylabel=unit)
    axes.legend()
    return png(figure)


def dipoles(table: Columns) -> bytes:
    return _places(table, "gof", 1.0)


def pairs(table: Columns) -> bytes:
    figure, row = _figure(1, 3)
    for axes, (right, up) in zip(row, combinations("xyz", 2), strict=True):
        for rank, label, colour in ((1, "stronger", BLUE), (2, "weaker", ORANGE)):
            points = (1e3 * table[axis][table["rank"] == rank] for axis in (right, up))
            axes.scatter(*points, s=6, color=colour, label=label)
        axes.set(xlabel=f"{right} (mm)", ylabel=f"{up} (mm)")
        axes.set_aspect("equal", "datalim")
    row[0].legend()
    return png(figure)


def sources(table: Columns, unit: str) -> bytes:
    return _places(table, "value", None, unit)


def _places(table: Columns, name: str, most: float | None, unit: str = "") -> bytes:
    figure, row = _figure(1, 4, width_ratios=(1, 1, 1, 1.6))
    trusted, factor = table["flags"] == 0, _course(row[3], table, name, BLUE, unit)
    for axes, (right, up) in zip(row, combinations("xyz", 2), strict=False):
        doubted = (1e3 * table[axis][~trusted] for axis in (right, up))
        axes.plot(*doubted, "x", color=_GREY, markersize=2.5, markeredgewidth=0.5, zorder=0)
        points = (1e3 * table[axis][trusted] for axis in (right, up))
        dots = axes.scatter(*points, c=factor * table[name][trusted], s=4, vmin=0, vmax=most)
        axes.set(xlabel=f"{right} (mm)", ylabel=f"{up} (mm)")
        axes.set_aspect("equal", "datalim")
    row[3].set(xlabel="time (s)", ylim=(0, most))
    figure.colorbar(dots, ax=row[3], label=row[3].get_ylabel())
    return png(figure)


def average(
    times: Vector, data: Matrix, unit: str, fit: dict[str, float], head: Head | None
) -> bytes:
    """Every channel of an average, in `unit`, and its dipole from above and from behind."""
    figure, (axes, *views) = _figure(1, 3, 2.2, width_ratios=(3, 1, 1))
    axes.plot(1e3 * times, data.T, color=BLUE, linewidth=0.4, alpha=0.5)
    axes.set(xlabel="ms", ylabel=unit, xlim=1e3 * times[[0, -1]])
    if head is None or not np.isfinite(fit.get("x", np.nan)):
        for view in views:
            view.set_axis_off()
        return png(figure)
    axes.axvline(1e3 * fit["latency"], color=ORANGE, linewidth=1)
    place, moment = (np.array([fit[q + axis] for axis in "xyz"]) for q in ("", "q"))
    tip = place + 0.3 * head.radius * moment / (np.linalg.norm(moment) or 1.0)
    for view, up in zip(views, (1, 2), strict=True):
        view.add_patch(Circle(tuple(1e3 * head.origin[[0, up]]), 1e3 * head.radius, fill=False))
        line = 1e3 * np.array([place, tip])[:, [0, up]].T
        if fit["flags"]:
            view.plot(*line[:, 0], "x", color="#777777")
        else:
            view.plot(*line, "-o", markevery=[0], color=ORANGE)
        pair = ([1e3 * fit.get(axis + rank, np.nan) for rank in "12"] for axis in ("x", "xyz"[up]))
        view.plot(*pair, "D", color=PURPLE, markersize=4)
        view.set(xlabel="x (mm)", ylabel=f"{'xyz'[up]} (mm)", aspect="equal")
    return png(figure)


def courses(table: Columns, units: dict[str, str]) -> bytes:
    """The columns named in `units`, against time."""
    figure, grid = _figure(
        len(units), height=max(2.8, 1.2 * len(units)), sharex=True, squeeze=False
    )
    for axes, (name, unit) in zip(grid[:, 0], units.items(), strict=True):
        _course(axes, table, name, GREEN, unit)
    grid[-1, 0].set_xlabel("time (s)")
    return png(figure)


def feedback(table: Columns, unit: str) -> bytes:
    figure, (axes, ages) = _figure(1, 2, width_ratios=(4, 1))
    factor = _course(axes, table, "value", BLUE, unit)
    if "threshold" in table:
        axes.plot(table["time"], factor * table["threshold"], color=ORANGE, label="threshold")
        known = factor * table["threshold"][np.isfinite(table["threshold"])]
        low, high = np.quantile(np.append(axes.get_ylim(), known), [0, 1])
        axes.set_ylim(low, high + 0.03 * (high - low))
        shade = {"color": GREEN, "alpha": 0.12, "transform": axes.get_xaxis_transform()}
        axes.fill_between(table["time"], 0, 1, table["training"], label="training", **shade)
        axes.legend(loc="upper right")
    axes.set_xlabel("time (s)")
    ages.hist(1e3 * table["age"][np.isfinite(table["age"])], 30, color=BLUE, log=True)
    ages.set(xlabel="age (ms)", ylabel="values")
    return png(figure)
