"""The report's plots, as PNG bytes. No user's text goes into them."""

import io
from itertools import combinations
from typing import Any

import numpy as np
from matplotlib.figure import Figure

from rtmeg.report.spectra import Spectra
from rtmeg.sensors.units import density_unit
from rtmeg.types import Vector

Columns = dict[str, Vector]
_ORANGE, _BLUE, _GREEN, _GREY = "#e69f00", "#0072b2", "#009e73", "#bbbbbb"


def _figure(
    rows: int = 1, columns: int = 1, height: float = 2.8, **more: Any
) -> tuple[Figure, Any]:
    figure = Figure((9, height), layout="constrained")
    return figure, figure.subplots(rows, columns, **more)


def _png(figure: Figure) -> bytes:
    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=100, metadata={"Software": None})
    return buffer.getvalue()


def _course(axes: Any, table: Columns, name: str, colour: str) -> None:
    """Flagged values are grey and do not set the range. The line breaks where rows are missing."""
    times, values, trusted = table["time"], table[name], table["flags"] == 0
    steps = np.diff(times, append=times[-1])
    values = np.where(steps > 2.5 * np.median(steps), np.nan, values) if len(steps) > 2 else values
    axes.plot(times, np.where(trusted, values, np.nan), color=colour, linewidth=0.8)
    if trusted.any():
        axes.set_ylim(axes.get_ylim())
    axes.plot(times[~trusted], values[~trusted], ".", color=_GREY, markersize=2)
    axes.set_ylabel(name)


def spectra(found: Spectra) -> bytes:
    (figure, axes), (factor, unit) = _figure(), density_unit(found.unit)
    axes.loglog(found.freqs, factor * found.raw, color=_ORANGE, label="raw")
    axes.loglog(found.freqs, factor * found.cleaned, color=_BLUE, label="cleaned")
    axes.set(xlabel="Hz", ylabel=unit)
    axes.legend()
    return _png(figure)


def dipoles(table: Columns) -> bytes:
    return _places(table, "gof", 1.0)


def sources(table: Columns) -> bytes:
    return _places(table, "value", None)


def _places(table: Columns, name: str, most: float | None) -> bytes:
    figure, row = _figure(1, 4, width_ratios=(1, 1, 1, 1.6))
    trusted = table["flags"] == 0
    for axes, (right, up) in zip(row, combinations("xyz", 2), strict=False):
        points = (1e3 * table[axis][trusted] for axis in (right, up))
        dots = axes.scatter(*points, c=table[name][trusted], s=4, vmin=0, vmax=most)
        axes.set(xlabel=f"{right} (mm)", ylabel=f"{up} (mm)")
        axes.set_aspect("equal", "datalim")
    _course(row[3], table, name, _BLUE)
    row[3].set(xlabel="time (s)", ylim=(0, most))
    figure.colorbar(dots, ax=row[3], label=name)
    return _png(figure)


def synchrony(table: Columns) -> bytes:
    figure, pair = _figure(2, sharex=True)
    for axes, name in zip(pair, ("s", "s_norm"), strict=True):
        _course(axes, table, name, _GREEN)
    pair[1].set_xlabel("time (s)")
    return _png(figure)


def feedback(table: Columns) -> bytes:
    figure, (axes, ages) = _figure(1, 2, width_ratios=(4, 1))
    _course(axes, table, "value", _BLUE)
    if "threshold" in table:
        axes.plot(table["time"], table["threshold"], color=_ORANGE, label="threshold")
        shade = {"color": _GREEN, "alpha": 0.12, "transform": axes.get_xaxis_transform()}
        axes.fill_between(table["time"], 0, 1, table["training"], label="training", **shade)
        axes.legend(loc="upper right")
    axes.set_xlabel("time (s)")
    ages.hist(1e3 * table["age"][np.isfinite(table["age"])], 30, color=_BLUE, log=True)
    ages.set(xlabel="age (ms)", ylabel="values")
    return _png(figure)
