"""Raw beside cleaned traces, a page of channels at a time."""

from collections.abc import Callable
from dataclasses import dataclass
from math import ceil

import numpy as np
from PySide6.QtCore import QLineF, QRectF, Qt
from PySide6.QtGui import QKeySequence, QPainter, QShortcut, QWheelEvent
from PySide6.QtWidgets import QComboBox, QHBoxLayout, QToolButton

from rtmeg.display import theme
from rtmeg.display.history import SampleHistory, finite_mean
from rtmeg.display.panels.base import LEFT, RIGHT, Canvas, Panel, label, polygon, write
from rtmeg.display.state import Part, flag_words
from rtmeg.display.units import quantity, round_up, steady_scale
from rtmeg.types import Indices, Matrix

KIND_NAMES = {
    "mag": "Magnetometers",
    "grad": "Gradiometers",
    "ref_meg": "References",
    "stim": "Triggers",
    "misc": "Other",
}
_SPANS = (1.0, 2.0, 5.0, 10.0)
_ROW_PIXELS = 30
_NAMES, _TOP, _BOTTOM, _BETWEEN = 84, 24, 18, 14
_MOST_EVENTS = 40


@dataclass
class Column:
    """One side of the panel. `scale` is the signal that spans a row."""

    title: str
    colour: str
    history: SampleHistory
    scale: float | None = None
    # Each bin's least and greatest value less the channel's mean, (channels, bins, 2).
    bounds: Matrix | None = None


class TracesPanel(Panel):
    name, title = "traces", "Signals"

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.columns = [Column("Raw", theme.RAW, part.raw)]
        if part.chain:
            self.columns.append(Column("Cleaned", theme.CLEAN, part.clean))
        self.first, self.zoom = 0, 0
        self.shown: Indices = np.empty(0, dtype=int)
        self._picks = part.group_picks()
        self._range = (0, 1)
        self._drawn: tuple[object, ...] = ()
        self._wheel = 0
        self.canvas = Canvas(self._draw)
        self.kinds, self.spans, self.position = QComboBox(), QComboBox(), label(elastic=True)
        self.kinds.addItems([KIND_NAMES.get(kind, kind.upper()) for kind, _ in part.groups])
        self.kinds.currentIndexChanged.connect(self._choose)
        held = part.raw.capacity / part.array.sfreq
        self._spans = [span for span in _SPANS if span < held] or [0.9 * held]
        self.spans.addItems([f"{span:.2g} s" for span in self._spans])
        self.spans.setCurrentIndex(min(2, len(self._spans) - 1))
        controls = QHBoxLayout()
        controls.setSpacing(4)
        controls.addWidget(self.kinds)
        controls.addWidget(self._button("▲", "Previous channels", lambda: self.page(-1), "PgUp"))
        controls.addWidget(self._button("▼", "Next channels", lambda: self.page(1), "PgDown"))
        controls.addWidget(self.position, 1)
        controls.addWidget(self._button("−", "Smaller", lambda: self.magnify(-1), "-"))
        controls.addWidget(self._button("+", "Larger", lambda: self.magnify(1), "+", "="))
        controls.addWidget(self.spans)
        for box in (self.kinds, self.spans):
            box.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.body.addLayout(controls)
        self.body.addWidget(self.canvas)

    @property
    def rows(self) -> int:
        room = (self.canvas.height() - _TOP - _BOTTOM) // _ROW_PIXELS
        return min(max(1, room), len(self._picks))

    def page(self, pages: int) -> None:
        self.first += pages * self.rows

    def magnify(self, steps: int) -> None:
        self.zoom = min(max(self.zoom + steps, -9), 9)

    def wheelEvent(self, event: QWheelEvent) -> None:
        notches, self._wheel = divmod(self._wheel - event.angleDelta().y(), 120)
        self.first += 3 * notches

    def refresh(self) -> str | None:
        part, rows = self.part, self.rows
        self.first = min(max(self.first, 0), len(self._picks) - rows)
        span = part.array.samples(self._spans[self.spans.currentIndex()])
        view = (part.raw.stop, part.clean.stop, part.group, self.first, self.zoom, span)
        if (*view, self.canvas.size()) == self._drawn:
            return None
        self._drawn = (*view, self.canvas.size())
        self.shown = self._picks[self.first : self.first + rows]
        self.position.setText(f" {self.first + 1}–{self.first + rows} of {len(self._picks)}")
        # Bins keep to multiples of `step`, so a trace does not shimmer as it scrolls.
        step = ceil(span / max(1.0, self._area(0).width()))
        stop, bins = part.now // step * step, max(1, span // step)
        self._range = stop - step * bins, stop
        good = np.array([name not in part.bads for name in part.array.named(self.shown)])
        for column in self.columns:
            low, high = column.history.envelope(self.shown, stop, step, bins)
            middle = finite_mean(low + high, axis=1)[:, None, None] / 2
            column.bounds = np.stack([low, high], axis=2) - middle
            sizes = np.fmax.reduce(high, axis=1) - np.fmin.reduce(low, axis=1)
            sizes = sizes[(sizes > 0) & (good | ~good.any())]
            if len(sizes):
                size = sizes.max() if part.group[0] == "stim" else np.median(sizes)
                column.scale = steady_scale(column.scale, float(size))
        self.canvas.update()
        return None

    def _choose(self, index: int) -> None:
        self.part.group = self.part.groups[index]
        self._picks, self.first, self.zoom = self.part.group_picks(), 0, 0
        for column in self.columns:
            column.scale = column.bounds = None

    def _button(self, text: str, tip: str, action: Callable[[], None], *keys: str) -> QToolButton:
        button = QToolButton()
        button.setText(text)
        button.setToolTip(f"{tip} ({keys[0]})")
        button.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        button.clicked.connect(action)
        for key in keys:
            QShortcut(QKeySequence(key), self).activated.connect(action)
        return button

    def _area(self, index: int) -> QRectF:
        pitch = (self.canvas.width() - _NAMES) // len(self.columns)
        height = self.canvas.height() - _TOP - _BOTTOM
        return QRectF(_NAMES + index * pitch, _TOP, pitch - _BETWEEN, height)

    def _draw(self, painter: QPainter) -> None:
        if self.columns[0].bounds is None:
            return
        names = self.part.array.named(self.shown)
        bad = [name in self.part.bads for name in names]
        row = self._area(0).height() / len(names)
        metrics = painter.fontMetrics()
        for i, name in enumerate(names):
            text = metrics.elidedText(
                "✕ " * bad[i] + name, Qt.TextElideMode.ElideMiddle, _NAMES - 8
            )
            colour = theme.ALARM if bad[i] else theme.MUTED
            write(painter, _NAMES - 8, _TOP + (i + 0.5) * row, text, colour, RIGHT)
        for index, column in enumerate(self.columns):
            area = self._area(index)
            scale = column.scale or 1.0
            for _ in range(abs(self.zoom)):
                scale = round_up(scale * (0.39 if self.zoom > 0 else 1.5))
            self._draw_time(painter, area)
            painter.setClipRect(area)
            self._draw_traces(painter, area, column, row / scale, bad)
            self._draw_events(painter, area)
            painter.setClipping(False)
            self._draw_heading(painter, area, column, scale, row)

    def _draw_heading(
        self, painter: QPainter, area: QRectF, column: Column, scale: float, row: float
    ) -> None:
        note = "" if self.part.chain else "no cleaning is configured"
        if column.history is self.part.clean:
            note = flag_words(self.part.clean_flags)
        painter.setFont(theme.font(13, bold=True))
        write(painter, area.left(), 11, column.title, column.colour, LEFT)
        after = area.left() + painter.fontMetrics().horizontalAdvance(column.title) + 10
        painter.setFont(theme.font(11))
        write(painter, after, 12, note, align=LEFT)
        if column.scale:
            text = quantity(scale, self.part.group[1])
            write(painter, area.right() + 6, 12, text, theme.TEXT, RIGHT)
            painter.fillRect(QRectF(area.right() + 3, _TOP, 3, row), theme.colour(theme.TEXT))

    def _draw_time(self, painter: QPainter, area: QRectF) -> None:
        seconds = (self._range[1] - self._range[0]) / self.part.array.sfreq
        step = round_up(seconds / 6)
        for ago in np.arange(0, 0.97 * seconds, step):
            x = area.right() - area.width() * ago / seconds
            painter.setPen(theme.pen(theme.GRID))
            painter.drawLine(QLineF(x, area.top(), x, area.bottom()))
            write(painter, x, area.bottom() + 10, f"−{ago:g} s" if ago else "now")

    def _draw_traces(
        self, painter: QPainter, area: QRectF, column: Column, gain: float, bad: list[bool]
    ) -> None:
        assert column.bounds is not None
        channels, bins, _ = column.bounds.shape
        row = area.height() / channels
        heights = (gain * column.bounds).clip(-2 * row, 2 * row)
        # Enter each bin at the end nearer to the last one, so that a slope is drawn once.
        falling = np.diff(heights.sum(axis=2), axis=1, prepend=0) < 0
        heights[falling] = heights[falling, ::-1]
        points = np.empty((2 * bins, 2))
        points[:, 0] = np.repeat(np.linspace(area.left(), area.right(), bins), 2)
        for i, trace in enumerate(heights.reshape(channels, -1)):
            points[:, 1] = area.top() + (i + 0.5) * row - trace
            painter.setPen(theme.pen(theme.FAINT if bad[i] else column.colour))
            edges = np.flatnonzero(np.diff(np.isfinite(trace), prepend=False, append=False))
            for start, stop in edges.reshape(-1, 2):
                painter.drawPolyline(polygon(points[start:stop]))

    def _draw_events(self, painter: QPainter, area: QRectF) -> None:
        start, stop = self._range
        pixels = area.width() / (stop - start)
        events = [e for e in self.part.events if e.sample + e.length > start and e.sample < stop]
        free = -np.inf
        for event in sorted(events)[-_MOST_EVENTS:]:
            x = area.left() + max(0, event.sample - start) * pixels
            colour = theme.ALARM if event.kind == "gap" else theme.EVENT
            if event.kind == "gap":
                width = area.left() + (event.sample + event.length - start) * pixels - x
                band = QRectF(x, area.top(), max(2.0, width), area.height())
                painter.fillRect(band, theme.colour(colour, 0.3))
            else:
                painter.setPen(theme.pen(colour, 0.7))
                painter.drawLine(QLineF(x, area.top(), x, area.bottom()))
            if x > free:
                text = "gap" if event.kind == "gap" else f"{event.kind} {event.value}"[:32].strip()
                width = painter.fontMetrics().horizontalAdvance(text) + 6
                tag = QRectF(x + 1, area.bottom() - 14, width, 14)
                painter.fillRect(tag, theme.colour(theme.PANEL))
                write(painter, x + 4, tag.center().y(), text, colour, LEFT)
                free = x + width
