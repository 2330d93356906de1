"""The report's section on the head's movement."""

from collections.abc import Iterator

import numpy as np
from matplotlib.figure import Figure

from rtmeg.report.html import image, text
from rtmeg.report.plots import BLUE, GREEN, ORANGE, PURPLE, Columns, png
from rtmeg.stream.block import Flag
from rtmeg.tracking import TrackingSettings


def section(table: Columns, settings: TrackingSettings) -> Iterator[str]:
    yield "<h2>Head movement</h2>"
    flags = np.nan_to_num(table["flags"]).astype(int)
    located, moving = np.isfinite(table["offset"]), flags & Flag.MOVING.value > 0
    if not located.any():
        yield text("The head was never located, so every result takes it to have been still.")
        return
    target = f"its pose in {settings.reference.name}" if settings.reference else "its starting pose"
    offsets, counted = table["offset"][located], flags != Flag.WARMUP.value
    yield image(_plot(table, moving, ~located & counted, settings.limit), "Head movement")
    yield text(
        f"The brain was at most {1e3 * offsets.max():.1f} mm from {target}, and beyond the limit of "
        f"{1e3 * settings.limit:g} mm for {np.mean(offsets > settings.limit):.0%} of the time. "
        f"The head moved quickly for {moving[counted].mean():.0%} of the time (orange), and was not "
        f"located for {1 - located[counted].mean():.0%} (grey)."
    )


def _plot(table: Columns, moving: np.ndarray, lost: np.ndarray, limit: float) -> bytes:
    figure, times = Figure((9, 4.6), layout="constrained"), table["time"]
    offset, shifts, turns = rows = figure.subplots(3, sharex=True)
    offset.plot(times, 1e3 * table["offset"], color="black", linewidth=1, label="offset")
    offset.axhline(1e3 * limit, color="#d55e00", linestyle="--", linewidth=1, label="limit")
    for axes, names, factor in (
        (shifts, "right forward up", 1e3),
        (turns, "pitch roll yaw", 180 / np.pi),
    ):
        for name, colour in zip(names.split(), (BLUE, GREEN, PURPLE), strict=True):
            axes.plot(times, factor * table[name], color=colour, linewidth=1, label=name)
    for axes, unit in zip(rows, ("mm", "mm", "degrees"), strict=True):
        shade = {"alpha": 0.2, "linewidth": 0, "transform": axes.get_xaxis_transform()}
        axes.fill_between(times, 0, 1, moving, color=ORANGE, **shade)
        axes.fill_between(times, 0, 1, lost, color="grey", **shade)
        axes.set_ylabel(unit)
        axes.legend(loc="center left", bbox_to_anchor=(1, 0.5), frameon=False)
    turns.set_xlabel("time (s)")
    return png(figure)
