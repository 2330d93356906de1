"""A plot of one result over the last minute."""

from collections.abc import Callable

import numpy as np
import pyqtgraph as pg
from PySide6.QtGui import QFontMetrics

from rtmeg.display import theme
from rtmeg.display.panels.base import label, plot_widget
from rtmeg.display.state import COURSE_SECONDS, Part
from rtmeg.display.units import round_up
from rtmeg.sensors.units import quantity, readable_unit
from rtmeg.stream.block import flag_words
from rtmeg.types import Vector

_SPANS = (15.0, 30.0, COURSE_SECONDS)


def course_times(samples: Vector, part: Part) -> tuple[Vector, Vector]:
    """Seconds before now, and whether each result is joined to the next."""
    times = (samples - part.now) / part.array.sfreq
    steps = np.diff(times)
    return times, np.append(steps < 2.5 * np.median(steps) if len(steps) else steps > 0, False)


class Course:
    """One value against seconds before now. Flagged values are grey and do not set the range."""

    def __init__(
        self, name: str, colour: str, word: Callable[[float], str] | None = None, unit: str = ""
    ) -> None:
        """The axis writes values in their SI `unit`, with a prefix, or else as `word` does."""
        self.unit = unit
        self.name, self.caption, self.plot = name, label(colour=colour, elastic=True), plot_widget()
        self.flagged = self.plot.plot(pen=theme.pen(theme.FAINT))
        self.trusted = pg.PlotCurveItem(pen=theme.pen(colour), antialias=True)
        self.plot.addItem(self.trusted)
        self.plot.showGrid(True, True, 0.3)
        self._range, self._span, self._word = (0.0, 0.0), 0.0, word

    def show(
        self, times: Vector, values: Vector, flags: Vector, joined: Vector, keep: float = np.nan
    ) -> None:
        """The range takes in the value `keep` too."""
        trusted = np.where(flags == 0, values, np.nan)
        for curve, shown in ((self.flagged, values), (self.trusted, trusted)):
            finite = np.isfinite(shown)
            connect = joined & finite & np.append(finite[1:], False)
            curve.setData(times[finite], shown[finite], connect=connect[finite])
        newest = quantity(values[-1], self.unit)
        if not self.unit and 1 <= abs(values[-1]) < np.inf:
            newest = f"{values[-1]:.2f}"
        newest = newest.replace("-", "−")
        self.caption.setText(f"{self.name} = {newest}   {flag_words(int(flags[-1]))}".strip())
        span = next((span for span in _SPANS if span > -times[0]), COURSE_SECONDS)
        if span > self._span:
            self._span = span
            ticks = [(-ago, f"−{ago:g} s" if ago else "now") for ago in np.arange(4) * span / 3]
            self.plot.getAxis("bottom").setTicks([ticks])
            self.plot.setXRange(-span, 0, padding=0.05)
        counted = trusted if np.isfinite(trusted).any() else values
        counted = np.append(counted, keep)
        if np.isfinite(counted).any():
            self._fit_range(float(np.nanmin(counted)), float(np.nanmax(counted)))

    def _fit_range(self, least: float, most: float) -> None:
        low, high = self._range
        size = max(most - least, 1e-5 * abs(most)) or 1.0
        if least < low or most > high or high - low > 4 * size:
            step = round_up(size / 3)
            first, last = np.floor(least / step), np.floor(most / step) + 1
            self._range = first * step, last * step
            ticks = step * np.arange(first, last + 1)
            factor, unit = readable_unit(np.abs(ticks).max(), self.unit)
            word = self._word or (lambda tick: f"{factor * tick:z.7g} {unit}".rstrip())
            named = [(tick, word(tick).replace("-", "−")) for tick in ticks]
            axis, metrics = self.plot.getAxis("left"), QFontMetrics(theme.font(11))
            axis.setTicks([named[:: 1 + (len(named) > 3)]])
            axis.setWidth(max(48, *(metrics.horizontalAdvance(text) + 12 for _, text in named)))
            self.plot.setYRange(*self._range, padding=0.14)
