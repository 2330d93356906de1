"""Each stage's state, latency and skips, and the latest events."""

from PySide6.QtCore import Qt
from PySide6.QtGui import QPainter
from PySide6.QtWidgets import QFrame, QScrollArea

from rtmeg.display import theme
from rtmeg.display.panels.base import LEFT, RIGHT, Canvas, Panel, write
from rtmeg.display.state import Part
from rtmeg.display.units import clock
from rtmeg.sensors.units import MISSING

_HEADINGS = ("stage", "state", "latency", "skipped", "restarts")
_PLACES = (0.0, 0.26, 0.62, 0.8, 0.98)
_LINE = 15


class StagesPanel(Panel):
    name, title, interval = "stages", "Stages", 0.5

    def __init__(self, part: Part) -> None:
        super().__init__(part)
        self.canvas = Canvas(self._draw)
        scroller = QScrollArea(widgetResizable=True)
        scroller.setFrameShape(QFrame.Shape.NoFrame)
        scroller.setFocusPolicy(Qt.FocusPolicy.NoFocus)
        scroller.setWidget(self.canvas)
        self.body.addWidget(scroller)
        self.rows: list[tuple[str, ...]] = []
        self.log: list[str] = []

    def refresh(self) -> str | None:
        part, self.rows = self.part, []
        for name, stage in part.status.stages.items() if part.status else ():
            latency = MISSING if stage.latency is None else f"{1e3 * stage.latency:.1f} ms"
            self.rows.append((name, stage.state, latency, str(stage.skipped), str(stage.restarts)))
        events = [event for event in part.events if event.kind != "trigger"][:-21:-1]
        self.log = [f"{clock(e.sample / part.array.sfreq)}  {part.words(e)}" for e in events]
        self.canvas.setMinimumHeight((len(self.rows) + len(self.log) + 2) * _LINE)
        self.canvas.update()
        return None if self.rows else "Waiting for the pipeline's status."

    def _draw(self, painter: QPainter) -> None:
        for number, row in enumerate([_HEADINGS, *self.rows]):
            colour = theme.TEXT if row[1] in ("ready", "done") and row[3] == "0" else theme.RAW
            for column, (place, text) in enumerate(zip(_PLACES, row, strict=True)):
                x, y = place * self.canvas.width(), (number + 0.5) * _LINE
                write(
                    painter,
                    x,
                    y,
                    text,
                    colour if number else theme.MUTED,
                    RIGHT if column > 1 else LEFT,
                )
        for number, line in enumerate(self.log, len(self.rows) + 2):
            short = painter.fontMetrics().elidedText(
                line, Qt.TextElideMode.ElideRight, self.canvas.width()
            )
            write(painter, 0, number * _LINE, short, align=LEFT)
