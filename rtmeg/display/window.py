"""The main window: a header above one dock per panel that the run feeds."""

import gc
import logging

from PySide6.QtCore import Qt, QTimer
from PySide6.QtGui import QCloseEvent
from PySide6.QtWidgets import QDockWidget, QVBoxLayout, QWidget

from rtmeg.display import theme
from rtmeg.display.console import Console
from rtmeg.display.docks import DockArea
from rtmeg.display.header import Header
from rtmeg.display.panels.base import Panel, Send, notice_label, shortcut
from rtmeg.display.places import drawn_topics, plan
from rtmeg.display.record_bar import RecordBar
from rtmeg.display.state import Part, RunState

_HEADER_INTERVAL = 0.2
_SLOW_PER_FRAME = 2
_DELETED_MS = 100
_TALL = 860  # pixels from which three stacks fit above each other
_log = logging.getLogger(__name__)


class Window(QWidget):
    """Shows a `RunState`. Call `refresh` once a frame, after setting the state's `clock`."""

    def __init__(self, state: RunState, send: Send = lambda name, value: None) -> None:
        super().__init__()
        self.state, self._send = state, send
        self.panels: dict[str, Panel] = {}
        self.area: DockArea | None = None
        self.header = Header(state)
        self.record_bar = RecordBar(state, send)
        self.console = Console(state, send, self.reset_layout)
        self._middle: QWidget = notice_label("Waiting for the pipeline.")
        self._part: Part | None = None
        self._rows = 0
        self._due: dict[str, float] = {}
        self._header_due = float("-inf")
        self.setWindowTitle(f"rtmeg – {state.address}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(theme.STYLE)
        self._layout = layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setSpacing(2)
        layout.addWidget(self.record_bar)
        layout.addWidget(self.header)
        layout.addWidget(self._middle, 1)
        layout.addWidget(self.console)
        shortcut(self, "F11", self._toggle_full_screen)

    @property
    def docks(self) -> dict[str, QDockWidget]:
        return self.area.docks if self.area else {}

    def refresh(self) -> None:
        """Refresh the panels that are due. Slow ones take turns, so that no frame is long."""
        state = self.state
        rows = 3 if self.height() >= _TALL else 2
        if state.part and (state.part is not self._part or rows != self._rows):
            self.save_layout()
            self._rebuild(state.part, rows)
        if state.clock >= self._header_due:
            self._header_due = state.clock + _HEADER_INTERVAL
            self.record_bar.refresh()
            self.header.refresh()
            self.console.refresh()
        due = [
            p
            for p in self.panels.values()
            if self._due[p.name] <= state.clock and not p.visibleRegion().isEmpty()
        ]
        slow = sorted((p for p in due if p.interval), key=lambda p: self._due[p.name])
        for panel in [p for p in due if not p.interval] + slow[:_SLOW_PER_FRAME]:
            self._due[panel.name] = state.clock + panel.interval
            self._refresh_panel(panel)

    def closeEvent(self, event: QCloseEvent) -> None:
        self.save_layout()
        super().closeEvent(event)

    def save_layout(self) -> None:
        if self.area:
            self.area.save()

    def reset_layout(self) -> None:
        if self._part:
            self._rebuild(self._part, self._rows, remembered=False)

    def _refresh_panel(self, panel: Panel) -> None:
        if self.state.stage_failed(panel.stage):
            panel.say(f"The {panel.stage} stage has failed.")
            return
        try:
            panel.say(panel.refresh())
        except Exception as error:
            # Closing the window may stop a recording, so a fault stays inside its panel.
            _log.exception("The %s panel stopped", panel.name)
            panel.say(f"This panel stopped: {error!r}. The run is not affected.")
            self._due[panel.name] = float("inf")

    def _rebuild(self, part: Part, rows: int, remembered: bool = True) -> None:
        """Arrange the panels anew. While the part is the same, they keep what they show."""
        kept = self.panels if part is self._part else {}
        if self._part and not kept:
            # Once Qt has deleted the old panels, only cycles hold them and all their samples.
            QTimer.singleShot(_DELETED_MS, self, gc.collect)
        self._part, self._rows, self.panels = part, rows, {}
        part.drawn = drawn_topics()
        self.area = area = DockArea(plan(part, rows))
        for kind in area.plan.kinds:
            self.panels[kind.name] = panel = kept.get(kind.name) or kind(part)
            area.docks[kind.name].setWidget(panel)
            if kind.name not in kept:
                panel.send = self._send
                panel.say("Waiting for samples.")
                self._due[kind.name] = float("-inf")
        old, self._middle = self._middle, area
        area.resize(old.size())
        if remembered:
            area.restore()
        self._layout.replaceWidget(old, area)
        old.hide()
        old.deleteLater()
        area.show()
        self._layout.activate()

    def _toggle_full_screen(self) -> None:
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
