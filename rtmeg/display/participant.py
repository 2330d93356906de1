"""What the person in the helmet sees. It shows the block and the level, so a sham looks the same."""

from math import isfinite

from PySide6.QtCore import QPointF, Qt
from PySide6.QtGui import QPainter, QPaintEvent
from PySide6.QtWidgets import QWidget

from rtmeg.display import theme
from rtmeg.display.panels.base import shortcut, write
from rtmeg.display.state import RunState

_LATE = 0.5  # seconds past the next value's turn
_TEXTS = {"waiting": "Please wait", "baseline": "Keep still", "rest": "Rest", "done": "Thank you"}
PAUSED = "Feedback paused"


class ParticipantView(QWidget):
    """A disc that grows with the level, and a ring at the threshold."""

    def __init__(self, state: RunState) -> None:
        super().__init__()
        self.state = state
        self.text = _TEXTS["waiting"]
        self.level: float | None = None
        self._sample, self._heard = -1, 0.0
        self.setWindowTitle("rtmeg")
        self.setCursor(Qt.CursorShape.BlankCursor)
        shortcut(self, "Esc", self.close)

    def refresh(self) -> None:
        state, part = self.state, self.state.part
        newest = part.latest.get("feedback") if part else None
        text, level = _TEXTS["done" if state.ended else "waiting"], None
        if part and not (part.config.get("feedback") or {}).get("protocol"):
            text = "This run has no [feedback.protocol]."
        elif part and newest and not state.ended:
            if newest["sample"] != self._sample:
                self._sample, self._heard = newest["sample"], state.clock
            late = state.clock - self._heard > _LATE + part.config["feedback"]["hop"]
            text = _TEXTS.get(newest["block"], PAUSED)
            if text == PAUSED and not late and isfinite(newest["level"]):
                text, level = "", newest["level"]
        if (text, level) != (self.text, self.level):
            self.text, self.level = text, level
            self.update()

    def paintEvent(self, event: QPaintEvent) -> None:
        centre, most = (
            QPointF(self.width() / 2, self.height() / 2),
            0.4 * min(self.width(), self.height()),
        )
        with QPainter(self) as painter:
            painter.fillRect(self.rect(), theme.colour(theme.WINDOW))
            painter.setRenderHint(QPainter.RenderHint.Antialiasing)
            if self.level is not None:
                painter.setPen(Qt.PenStyle.NoPen)
                painter.setBrush(theme.colour(theme.SOURCE if self.level > 0.5 else theme.CLEAN))
                painter.drawEllipse(centre, most * self.level, most * self.level)
                painter.setBrush(Qt.BrushStyle.NoBrush)
                painter.setPen(theme.pen(theme.FAINT, width=6))
                painter.drawEllipse(centre, most / 2, most / 2)
            painter.setFont(theme.font(min(70, round(most / 8) + 8)))
            write(painter, centre.x(), centre.y(), "+", theme.FAINT)
            write(painter, centre.x(), centre.y() + most / 3, self.text, theme.TEXT)
