"""Raw beside cleaned traces, a page of channels at a time."""

from contextlib import suppress
from dataclasses import dataclass

import numpy as np
from PySide6.QtCore import QLineF, QPointF, QRect, QRectF, Qt
from PySide6.QtGui import QImage, QPainter, QWheelEvent
from PySide6.QtWidgets import QComboBox, QHBoxLayout

from rtmeg.display import theme
from rtmeg.display.filtering import NO_FILTER, PRESETS, FilteredHistory, Passband, parse_passband
from rtmeg.display.history import SampleHistory
from rtmeg.display.panels.base import LEFT, RIGHT, Canvas, Panel, button, label, write
from rtmeg.display.state import Part
from rtmeg.display.strip import Strip
from rtmeg.display.units import round_up
from rtmeg.errors import InputError
from rtmeg.sensors.units import quantity
from rtmeg.stream.block import flag_words
from rtmeg.types import Indices

KIND_NAMES = {
    "mag": "Magnetometers",
    "grad": "Gradiometers",
    "ref_meg": "References",
    "stim": "Triggers",
    "misc": "Other",
}
_SPANS = (1.0, 2.0, 5.0, 10.0)
_ROW_PIXELS = 24
_NAMES, _TOP, _BOTTOM, _BETWEEN = 84, 24, 18, 22
_MOST_EVENTS = 40


@dataclass
class Column:
    """One side of the panel."""

    title: str
    colour: str
    history: SampleHistory
    strip: Strip | None = None
    filtered: FilteredHistory | None = None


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
        self._view: tuple[object, ...] = ()
        self._stops = (0, 0)
        self._headings: list[object] = []
        self._wheel = 0
        self.canvas = Canvas(self._draw, self._click)
        self.kinds, self.spans, self.position = QComboBox(), QComboBox(), label(elastic=True)
        self.kinds.addItems([KIND_NAMES.get(kind, kind.upper()) for kind, _ in part.groups])
        self.kinds.currentIndexChanged.connect(self._choose)
        held = part.raw.capacity / part.array.sfreq
        self._spans = [span for span in _SPANS if span < held] or [0.9 * held]
        self.spans.addItems([f"{span:.2g} s" for span in self._spans])
        self.spans.setCurrentIndex(min(2, len(self._spans) - 1))
        self.passband: Passband | None = None
        self.filters = self._filter_box()
        controls = QHBoxLayout()
        controls.setSpacing(4)
        controls.addWidget(self.kinds)
        controls.addWidget(button("▲", "Previous channels", lambda: self.page(-1), "PgUp"))
        controls.addWidget(button("▼", "Next channels", lambda: self.page(1), "PgDown"))
        controls.addWidget(self.position, 1)
        controls.addWidget(self.filters)
        controls.addWidget(button("−", "Smaller", lambda: self.magnify(-1), "-"))
        controls.addWidget(button("+", "Larger", lambda: self.magnify(1), "+", "="))
        controls.addWidget(self.spans)
        for box in (self.kinds, self.spans):
            box.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        self.body.addLayout(controls)
        self.body.addWidget(self.canvas)

    def _filter_box(self) -> QComboBox:
        box = QComboBox(editable=True)
        box.setInsertPolicy(QComboBox.InsertPolicy.NoInsert)
        box.setCompleter(None)  # type: ignore[arg-type]
        box.setFocusPolicy(Qt.FocusPolicy.ClickFocus)
        box.setMinimumWidth(130)
        box.setToolTip("Filters these traces only. Choose a band, or type one and hit Enter.")
        for preset in PRESETS:
            with suppress(InputError):  # one that this sampling rate cannot hold
                parse_passband(preset, self.part.array.sfreq)
                box.addItem(preset)
        box.textActivated.connect(self.set_filter)
        if field := box.lineEdit():
            field.returnPressed.connect(lambda: self.set_filter(field.text()))
        return box

    def set_filter(self, text: str) -> None:
        try:
            self.passband = parse_passband(text, self.part.array.sfreq)
        except InputError as error:
            self.position.setText(f" {error}")
        self.filters.clearFocus()

    @property
    def rows(self) -> int:
        room = (self.canvas.height() - _TOP - _BOTTOM) // _ROW_PIXELS
        return min(max(1, room), len(self._picks))

    @property
    def _passband(self) -> Passband | None:
        """The filter in use: trigger lines are shown as they are."""
        return None if self.part.group[0] == "stim" else self.passband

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
        named = str(self.passband or NO_FILTER)
        if self.filters.currentText() != named and not self.filters.hasFocus():
            self.filters.setEditText(named)
        signal = part.group, self._passband
        view = (signal, part.bads, self.first, self.zoom, span, self.canvas.size())
        if view != self._view:
            self._lay_out(span, keep_scale=view[:1] == self._view[:1])
        elif self._stops == (part.raw.stop, part.clean.stop):
            return None
        self._view, self._stops = view, (part.raw.stop, part.clean.stop)
        self._range = part.now - span, part.now
        headings: list[object] = [part.clean_flags]
        for column in self.columns:
            assert column.strip
            if column.filtered:
                column.filtered.update()
            column.strip.advance(part.now)
            headings.append(column.strip.scale)
        self.canvas.update(self._moving() if headings == self._headings else self.canvas.rect())
        self._headings = headings
        return None

    def _lay_out(self, span: int, keep_scale: bool) -> None:
        part, last = self.part, self.first + self.rows
        self.shown = self._picks[self.first : last]
        self.position.setText(f" {self.first + 1}–{last} of {len(self._picks)}")
        good = np.array([name not in part.bads for name in part.array.named(self.shown)])
        area = (self._area(0).size() * self.canvas.devicePixelRatioF()).toSize()
        size, sparse = (max(2, area.height()), max(2, area.width())), part.group[0] == "stim"
        for column in self.columns:
            history, picks, column.filtered = column.history, self.shown, None
            if band := self._passband:
                history = column.filtered = FilteredHistory(history, picks, band, part.array.sfreq)
                picks = np.arange(len(picks))
            strip = Strip(history, picks, good, span, size, self.zoom, sparse)
            strip.fitted = column.strip.fitted if column.strip and keep_scale else None
            column.strip = strip
        self._headings = []

    def _choose(self, index: int) -> None:
        self.part.group = self.part.groups[index]
        self._picks, self.first, self.zoom = self.part.group_picks(), 0, 0
        self.refresh()

    def _click(self, point: QPointF) -> None:
        """On a channel's name."""
        row = int((point.y() - _TOP) * len(self.shown) // self._area(0).height())
        if point.x() < _NAMES and 0 <= row < len(self.shown):
            self.toggle_bad(self.part.array.names[self.shown[row]])

    def _area(self, index: int) -> QRectF:
        pitch = (self.canvas.width() - _NAMES) // len(self.columns)
        height = self.canvas.height() - _TOP - _BOTTOM
        return QRectF(_NAMES + index * pitch, _TOP, pitch - _BETWEEN, height)

    def _moving(self) -> QRect:
        """What changes at every frame. Text outside it is drawn only when needed."""
        return self._area(0).united(self._area(len(self.columns) - 1)).toRect()

    def _draw(self, painter: QPainter) -> None:
        lettered = not self._moving().contains(self.canvas.exposed)
        if lettered:
            self._draw_names(painter)
        for index, column in enumerate(self.columns):
            if column.strip is None:
                continue
            area, pixels = self._area(index), column.strip.pixels
            height, width = pixels.shape
            image = QImage(pixels.data, width, height, width, QImage.Format.Format_Indexed8)
            inks = theme.PANEL, theme.FAINT, column.colour
            image.setColorTable([theme.colour(ink).rgb() for ink in inks])
            painter.drawImage(area, image.convertToFormat(QImage.Format.Format_RGB32))
            self._draw_time(painter, area, lettered)
            if column.strip.scale:
                bar = QRectF(area.right() + 3, _TOP, 3, area.height() / len(self.shown))
                painter.fillRect(bar, theme.colour(theme.TEXT))
            if lettered:
                self._draw_heading(painter, area, column)
            painter.setClipRect(area)
            self._draw_events(painter, area)
            painter.setClipping(False)

    def _draw_names(self, painter: QPainter) -> None:
        metrics, elide = painter.fontMetrics(), Qt.TextElideMode.ElideMiddle
        for i, name in enumerate(self.part.array.named(self.shown)):
            bad = name in self.part.bads
            y = _TOP + (i + 0.5) * self._area(0).height() / len(self.shown)
            text = metrics.elidedText("✕ " * bad + name, elide, _NAMES - 8)
            write(painter, _NAMES - 8, y, text, theme.ALARM if bad else theme.MUTED, RIGHT)

    def _draw_heading(self, painter: QPainter, area: QRectF, column: Column) -> None:
        note = "" if self.part.chain else "no cleaning is configured"
        if column.history is self.part.clean:
            note = flag_words(self.part.clean_flags)
        note = "  ·  ".join(
            filter(None, [f"filtered, {self._passband}" * bool(self._passband), note])
        )
        painter.setFont(theme.font(13, bold=True))
        write(painter, area.left(), 11, column.title, column.colour, LEFT)
        after = area.left() + painter.fontMetrics().horizontalAdvance(column.title) + 10
        painter.setFont(theme.font(11))
        room = int(area.right() - after) - 60  # the scale is written there
        note = painter.fontMetrics().elidedText(note, Qt.TextElideMode.ElideRight, room)
        write(painter, after, 12, note, align=LEFT)
        if column.strip and column.strip.scale:
            text = quantity(column.strip.scale, self.part.group[1])
            write(painter, area.right() + 6, 12, text, theme.TEXT, RIGHT)

    def _draw_time(self, painter: QPainter, area: QRectF, lettered: bool) -> None:
        seconds = (self._range[1] - self._range[0]) / self.part.array.sfreq
        for ago in np.arange(0, 0.97 * seconds, round_up(seconds / 6)).tolist():
            x = area.right() - area.width() * ago / seconds
            painter.fillRect(QRectF(x - 1, _TOP, 1, area.height()), theme.colour(theme.MUTED, 0.16))
            if lettered:
                write(painter, x, area.bottom() + 10, f"−{ago:g} s" if ago else "now")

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
                text = "gap" if event.kind == "gap" else self.part.words(event)[:32]
                width = painter.fontMetrics().horizontalAdvance(text) + 6
                tag = QRectF(x + 1, area.bottom() - 14, width, 14)
                painter.fillRect(tag, theme.colour(theme.PANEL))
                write(painter, x + 4, tag.center().y(), text, colour, LEFT)
                free = x + width
