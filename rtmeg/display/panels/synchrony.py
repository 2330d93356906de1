"""Synchronization s and its scale-free companion over the last minute."""

import numpy as np
import pyqtgraph as pg

from rtmeg.display import theme
from rtmeg.display.panels.base import Panel, label, plot_widget
from rtmeg.display.state import COURSE_SECONDS, Part, flag_words
from rtmeg.display.units import MISSING, round_up
from rtmeg.types import Vector

NO_MVAR = "No MVAR is configured. Add an [mvar] section to the config."
_SPANS = (15.0, 30.0, COURSE_SECONDS)


class Course:
    """One value against seconds before now. Flagged values are grey and do not set the range."""

    def __init__(self, name: str, colour: str) -> None:
        self.name, self.caption, self.plot = name, label(colour=colour, elastic=True), plot_widget()
        self.flagged = self.plot.plot(pen=theme.pen(theme.FAINT))
        self.trusted = pg.PlotCurveItem(pen=theme.pen(colour), antialias=True)
        self.plot.addItem(self.trusted)
        self.plot.showGrid(True, True, 0.3)
        self._range = (0.0, 0.0)

    def show(self, times: Vector, values: Vector, flags: Vector, joined: Vector) -> None:
        trusted = np.where(flags == 0, values, np.nan)
        for curve, shown in ((self.flagged, values), (self.trusted, trusted)):
            finite = np.isfinite(shown)
            connect = joined & finite & np.append(finite[1:], False)
            curve.setData(times[finite], shown[finite], connect=connect[finite])
        newest = f"{values[-1]:.2f}".replace("-", "−") if np.isfinite(values[-1]) else MISSING
        self.caption.setText(f"{self.name} = {newest}   {flag_words(int(flags[-1]))}".strip())
        counted = trusted if np.isfinite(trusted).any() else values
        if np.isfinite(counted).any():
            self._fit_range(float(np.nanmin(counted)), float(np.nanmax(counted)))

    def _fit_range(self, least: float, most: float) -> None:
        low, high = self._range
        size = max(most - least, 1e-3)
        if least < low or most > high or high - low > 4 * size:
            step = round_up(size / 3)
            first, last = np.floor(least / step), np.floor(most / step) + 1
            self._range = first * step, last * step
            ticks = step * np.arange(first, last + 1)
            named = [(tick, f"{tick:z.7g}".replace("-", "−")) for tick in ticks]
            self.plot.getAxis("left").setTicks([named[:: 1 + (len(named) > 3)]])
            self.plot.setYRange(*self._range, padding=0.14)


class SynchronyPanel(Panel):
    name, title, stage, interval = "synchrony", "Synchronization", "mvar", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.courses = Course("s", theme.GOOD), Course("s_norm", theme.EVENT)
        for course in self.courses:
            self.body.addWidget(course.caption)
            self.body.addWidget(course.plot, 1)
        self.courses[0].plot.getAxis("bottom").setStyle(showValues=False)
        self._span = 0.0

    def refresh(self) -> str | None:
        part = self.part
        if not part.configured("mvar"):
            return NO_MVAR
        if not len(part.synchrony):
            return "Waiting for the first MVAR window."
        rows = part.synchrony.columns()
        times = (rows["sample"] - part.now) / part.array.sfreq
        steps = np.diff(times)
        joined = np.append(steps < 2.5 * np.median(steps) if len(steps) else steps > 0, False)
        span = next((span for span in _SPANS if span > -times[0]), COURSE_SECONDS)
        for course in self.courses:
            course.show(times, rows[course.name], rows["flags"], joined)
            if span > self._span:
                ticks = [(-ago, f"−{ago:g} s" if ago else "now") for ago in np.arange(4) * span / 3]
                course.plot.getAxis("bottom").setTicks([ticks])
                course.plot.setXRange(-span, 0, padding=0.05)
        self._span = max(span, self._span)
        return None
