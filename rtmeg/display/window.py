"""The main window: a header above one dock per panel."""

import logging

from PySide6.QtCore import Qt
from PySide6.QtGui import QKeySequence, QResizeEvent, QShortcut
from PySide6.QtWidgets import QDockWidget, QMainWindow, QVBoxLayout, QWidget

from rtmeg.display import theme
from rtmeg.display.header import Header
from rtmeg.display.panels.base import Panel, label, notice_label
from rtmeg.display.panels.dipole import DipolePanel
from rtmeg.display.panels.field_map import FieldMapPanel
from rtmeg.display.panels.mvar_spectra import MvarSpectraPanel
from rtmeg.display.panels.spectra import SpectraPanel
from rtmeg.display.panels.synchrony import SynchronyPanel
from rtmeg.display.panels.traces import TracesPanel
from rtmeg.display.state import Part, RunState

PANELS = (TracesPanel, SpectraPanel, SynchronyPanel, DipolePanel, FieldMapPanel, MvarSpectraPanel)
_HEADER_INTERVAL = 0.2
_SLOW_PER_FRAME = 2
_log = logging.getLogger(__name__)


class Window(QWidget):
    """Shows a `RunState`. Call `refresh` once a frame, after setting the state's `clock`."""

    def __init__(self, state: RunState) -> None:
        super().__init__()
        self.state = state
        self.panels: dict[str, Panel] = {}
        self.docks: dict[str, QDockWidget] = {}
        self.header, self.footer, self.area = Header(state), label(elastic=True), QMainWindow()
        self._part: Part | None = None
        self._due: dict[str, float] = {}
        self._header_due = float("-inf")
        self.setWindowTitle(f"rtmeg – {state.address}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(theme.STYLE)
        self.footer.setMargin(4)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setSpacing(2)
        layout.addWidget(self.header)
        layout.addWidget(self.area, 1)
        layout.addWidget(self.footer)
        self.area.setDockNestingEnabled(True)
        for kind in PANELS:
            self.docks[kind.name] = dock = QDockWidget(kind.title, self.area)
            dock.setObjectName(kind.name)
            dock.setFeatures(QDockWidget.DockWidgetFeature.DockWidgetMovable)
            dock.setWidget(notice_label("Waiting for the pipeline."))
        self._arrange()
        QShortcut(QKeySequence("F11"), self).activated.connect(self._toggle_full_screen)

    def refresh(self) -> None:
        """Refresh the panels that are due. Slow ones take turns, so that no frame is long."""
        state = self.state
        if state.part is not self._part and state.part:
            self._rebuild(state.part)
        if state.clock >= self._header_due:
            self._header_due = state.clock + _HEADER_INTERVAL
            self.header.refresh()
        due = [
            p for p in self.panels.values() if self._due[p.name] <= state.clock and p.isVisible()
        ]
        slow = sorted((p for p in due if p.interval), key=lambda p: self._due[p.name])
        for panel in [p for p in due if not p.interval] + slow[:_SLOW_PER_FRAME]:
            self._due[panel.name] = state.clock + panel.interval
            self._refresh_panel(panel)

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        self._share_space()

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

    def _rebuild(self, part: Part) -> None:
        self._part = part
        for kind in PANELS:
            dock = self.docks[kind.name]
            if old := dock.widget():
                old.hide()
                old.deleteLater()
            self.panels[kind.name] = panel = kind(part)
            dock.setWidget(panel)
            panel.say("Waiting for samples.")
            panel.show()
            self._due[kind.name] = float("-inf")
        self.footer.setText("  →  ".join(part.chain) or "No cleaning is configured.")

    def _arrange(self) -> None:
        docks, across, down = self.docks, Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        self.area.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, docks["traces"])
        for beside, name, direction in (
            ("traces", "dipole", across),
            ("traces", "spectra", down),
            ("spectra", "field_map", across),
            ("dipole", "synchrony", down),
            ("synchrony", "mvar_spectra", down),
        ):
            self.area.splitDockWidget(docks[beside], docks[name], direction)

    def _share_space(self) -> None:
        across, down = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        for shares, direction, total in (
            ({"spectra": 0.38, "field_map": 0.24}, across, self.area.width()),
            ({"traces": 0.62, "dipole": 0.38}, across, self.area.width()),
            ({"traces": 0.62, "spectra": 0.38}, down, self.area.height()),
            ({"dipole": 0.39, "synchrony": 0.36, "mvar_spectra": 0.25}, down, self.area.height()),
        ):
            sizes = [round(share * total) for share in shares.values()]
            self.area.resizeDocks([self.docks[name] for name in shares], sizes, direction)

    def _toggle_full_screen(self) -> None:
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
