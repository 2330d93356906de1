"""The running average of one condition: every good channel of the chosen kind, and its dipole."""

from math import isfinite

import numpy as np
import pyqtgraph as pg
from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QComboBox, QHBoxLayout

from rtmeg.display import theme
from rtmeg.display.anatomy import anatomical
from rtmeg.display.panels.base import Canvas, Panel, label, plot_widget, write
from rtmeg.display.panels.head_views import VIEWS, HeadViews
from rtmeg.display.panels.slice_views import SliceViews, with_anatomy
from rtmeg.display.state import Part
from rtmeg.display.units import millimetres, round_up
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import flag_words
from rtmeg.transport.wire import Message

_MOST_POINTS = 150  # per channel


class EvokedPanel(Panel):
    name, title, stage, interval = "evoked", "Evoked", "evoked", 0.25

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.conditions, self.caption, self.plot = QComboBox(), label(elastic=True), plot_widget()
        self.conditions.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.curve = pg.PlotCurveItem(pen=theme.pen(theme.CLEAN, 0.5))
        self.plot.addItem(self.curve)
        self.plot.addItem(pg.InfiniteLine(0, pen=theme.pen(theme.EVENT)))
        self.plot.getAxis("left").setWidth(70)
        heading = QHBoxLayout()
        heading.addWidget(self.conditions)
        heading.addWidget(self.caption, 1)
        self.body.addLayout(heading)
        self.doubt = label(elastic=True)
        self.doubt.setStyleSheet(f"color: {theme.RAW}; font-weight: bold;")
        self.body.addWidget(self.doubt)
        self.body.addWidget(self.plot, 1)
        self.canvas = Canvas(self._draw)
        self.canvas.setMinimumSize(180, 70)
        self.canvas.hide()
        self.body.addWidget(self.canvas, 1)
        self._heads, self._place = HeadViews(part, self.canvas, 0), np.full(3, np.nan)
        self._region = ""
        self._newest: Message | None = None
        self._shown: tuple[object, ...] = ()

    def refresh(self) -> str | None:
        part = self.part
        if not part.configured("evoked"):
            return "No averaging is configured. Add an [evoked] section to the config."
        if not part.averages:
            return "Waiting for the first accepted epoch."
        self.conditions.addItems(list(part.averages)[self.conditions.count() :])
        newest = part.averages[self.conditions.currentText()]
        self._heads = with_anatomy(self._heads)
        shown = part.group, part.bads, self._heads
        if newest is self._newest and self._shown == shown:
            return None
        self._newest, self._shown, picks = newest, shown, part.group_picks(good=True)
        assert newest.data is not None
        step = -(-newest.data.shape[1] // _MOST_POINTS)
        average = np.nan_to_num(newest.data[picks, ::step])
        times = 1e3 * (
            part.config["evoked"]["start"] + step * np.arange(average.shape[1]) / part.array.sfreq
        )
        joined = np.tile(times < times[-1], len(picks))
        self.curve.setData(np.tile(times, len(picks)), average.ravel(), connect=joined)
        limit = round_up(float(np.abs(average).max(initial=0.0)) or 1.0)
        self.plot.getAxis("left").setTicks(
            [[(v, quantity(v, part.group[1])) for v in (-limit, 0, limit)]]
        )
        pitch = round_up((times[-1] - times[0]) / 6)
        ticks = pitch * np.arange(np.ceil(times[0] / pitch), times[-1] // pitch + 1)
        self.plot.getAxis("bottom").setTicks([[(t, f"{t:zg} ms") for t in ticks]])
        self.plot.setRange(xRange=times[[0, -1]], yRange=(-limit, limit), padding=0.06)
        text = f"{newest['count']} epochs, {newest['rejected']} rejected"
        if isfinite(newest.header.get("gof", np.nan)):
            fit = f"{millimetres(newest.header)} mm at {1e3 * newest['latency']:.0f} ms"
            text += f"  ·  {fit}, {newest['gof']:.0%}"
        doubt = flag_words(newest.header.get("flags", 0))
        if isfinite(newest.header.get("x1", np.nan)):
            both = (millimetres({axis: newest[axis + rank] for axis in "xyz"}) for rank in "12")
            doubt += ", at " + " and ".join(f"({place})" for place in both) + " mm"
        self.doubt.setText(doubt and f"Do not trust this dipole: {doubt}")
        self.doubt.setVisible(bool(doubt))
        self._region = anatomical(newest.header)
        self._place = np.array([newest.header.get(axis) for axis in "xyz"], dtype=float)
        sliced = isinstance(self._heads, SliceViews) and "x" in newest.header
        self.caption.setText(text if sliced else "  ·  ".join(filter(None, (text, self._region))))
        self.canvas.setVisible(sliced)
        self.canvas.update()
        return None

    def _draw(self, painter: QPainter) -> None:
        views, doubted = self._heads, bool(self.doubt.text())
        views.aim(self._place)
        views.draw(painter)
        write(
            painter,
            self.canvas.width() / 2,
            6,
            self._region,
            theme.MUTED if doubted else theme.TEXT,
        )
        if np.isfinite(place := views.offsets(self._place)).all():
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            painter.setPen(theme.pen(theme.RAW if doubted else theme.WINDOW, width=1.5))
            painter.setBrush(theme.colour(theme.SOURCE, 0.0 if doubted else 1.0))
            for centre, (right, up, _, _) in zip(views.geometry()[0], VIEWS, strict=True):
                painter.drawEllipse(centre + QPointF(place[right], -place[up]), 4, 4)
