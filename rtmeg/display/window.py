"""The main window: a header above one dock per panel."""

import logging
from contextlib import suppress

from PySide6.QtCore import Qt
from PySide6.QtGui import QCloseEvent, QResizeEvent
from PySide6.QtWidgets import QDockWidget, QMainWindow, QTabWidget, QVBoxLayout, QWidget

from rtmeg.display import theme
from rtmeg.display.console import Console
from rtmeg.display.header import Header
from rtmeg.display.panels.base import Panel, Send, notice_label, shortcut
from rtmeg.display.panels.connectivity import ConnectivityPanel
from rtmeg.display.panels.dipole import DipolePanel
from rtmeg.display.panels.evoked import EvokedPanel
from rtmeg.display.panels.feedback import FeedbackPanel
from rtmeg.display.panels.field_map import FieldMapPanel
from rtmeg.display.panels.mvar_spectra import MvarSpectraPanel
from rtmeg.display.panels.results import ResultsPanel
from rtmeg.display.panels.sensors import SensorsPanel
from rtmeg.display.panels.sources import SourcesPanel
from rtmeg.display.panels.spectra import SpectraPanel
from rtmeg.display.panels.stages import StagesPanel
from rtmeg.display.panels.synchrony import SynchronyPanel
from rtmeg.display.panels.traces import TracesPanel
from rtmeg.display.state import Part, RunState
from rtmeg.transport.registry import state_folder

# The places of the default layout, each a stack of tabs.
PLACES = (
    (TracesPanel,),
    (SpectraPanel, SensorsPanel, StagesPanel),
    (FieldMapPanel,),
    (DipolePanel, EvokedPanel, SourcesPanel),
    (SynchronyPanel, FeedbackPanel, ResultsPanel),
    (MvarSpectraPanel, ConnectivityPanel),
)
_FOREMOST = (SourcesPanel, FeedbackPanel)  # in front where configured
PANELS = [kind for place in PLACES for kind in place]
_HEADER_INTERVAL = 0.2
_SLOW_PER_FRAME = 2
_LAYOUT_VERSION = 1
_log = logging.getLogger(__name__)


class Window(QWidget):
    """Shows a `RunState`. Call `refresh` once a frame, after setting the state's `clock`."""

    def __init__(self, state: RunState, send: Send = lambda name, value: None) -> None:
        super().__init__()
        self.state, self._send = state, send
        self.panels: dict[str, Panel] = {}
        self.docks: dict[str, QDockWidget] = {}
        self.header, self.area = Header(state), QMainWindow()
        self.console = Console(state, send, self.reset_layout)
        self._part: Part | None = None
        self._due: dict[str, float] = {}
        self._header_due = float("-inf")
        self.setWindowTitle(f"rtmeg – {state.address}")
        self.setAttribute(Qt.WidgetAttribute.WA_StyledBackground)
        self.setStyleSheet(theme.STYLE)
        layout = QVBoxLayout(self)
        layout.setContentsMargins(6, 0, 6, 0)
        layout.setSpacing(2)
        layout.addWidget(self.header)
        layout.addWidget(self.area, 1)
        layout.addWidget(self.console)
        self.area.setDockNestingEnabled(True)
        for kind in PANELS:
            self.docks[kind.name] = dock = QDockWidget(kind.title, self.area)
            dock.setObjectName(kind.name)
            dock.setFeatures(QDockWidget.DockWidgetFeature.DockWidgetMovable)
            dock.setWidget(notice_label("Waiting for the pipeline."))
        self._arrange()
        self._default, self._layout_file = self.area.saveState(), state_folder() / "layout"
        self._remembered = False
        with suppress(OSError):
            self._remembered = self.area.restoreState(
                self._layout_file.read_bytes(), _LAYOUT_VERSION
            )
        shortcut(self, "F11", self._toggle_full_screen)

    def refresh(self) -> None:
        """Refresh the panels that are due. Slow ones take turns, so that no frame is long."""
        state = self.state
        if state.part is not self._part and state.part:
            self._rebuild(state.part)
        if state.clock >= self._header_due:
            self._header_due = state.clock + _HEADER_INTERVAL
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

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        if not self._remembered:
            self._share_space()

    def closeEvent(self, event: QCloseEvent) -> None:
        self.save_layout()
        super().closeEvent(event)

    def save_layout(self) -> None:
        with suppress(OSError):
            self._layout_file.parent.mkdir(parents=True, exist_ok=True)
            self._layout_file.write_bytes(self.area.saveState(_LAYOUT_VERSION).data())

    def reset_layout(self) -> None:
        self.area.restoreState(self._default)
        self._remembered = False
        self._share_space()
        self._bring_forward()

    def _bring_forward(self) -> None:
        """In each stack, the panel in front is one that has something to show, if any has."""
        part = self._part
        for place in PLACES:
            fed = [kind for kind in place if (kind.is_fed(part) if part else not kind.stage)]
            shown = [k for k in fed if not self.docks[k.name].visibleRegion().isEmpty()]
            if not (self._remembered and shown):
                self.docks[
                    next((k for k in fed if k in _FOREMOST), (fed or place)[0]).name
                ].raise_()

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
            panel.send = self._send
            dock.setWidget(panel)
            panel.say("Waiting for samples.")
            panel.show()
            self._due[kind.name] = float("-inf")
        self._bring_forward()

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
        self.area.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)
        placed = [
            name
            for name, dock in docks.items()
            if self.area.dockWidgetArea(dock) != Qt.DockWidgetArea.NoDockWidgetArea
        ]
        for place in PLACES:
            [first] = [kind.name for kind in place if kind.name in placed]
            for kind in place:
                if kind.name != first:
                    self.area.tabifyDockWidget(docks[first], docks[kind.name])

    def _share_space(self) -> None:
        across, down = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
        for shares, direction, total in (
            ({"spectra": 0.38, "field_map": 0.24}, across, self.area.width()),
            ({"traces": 0.62, "dipole": 0.38}, across, self.area.width()),
            ({"traces": 0.62, "spectra": 0.38}, down, self.area.height()),
            ({"dipole": 0.39, "synchrony": 0.36, "mvar_spectra": 0.25}, down, self.area.height()),
        ):
            sizes = [round(share * total) for share in shares.values()]
            stacks = [next(p for p in PLACES if name in (k.name for k in p)) for name in shares]
            for layer in range(max(map(len, stacks))):  # whichever tab is in front sets the size
                docks = [self.docks[stack[layer % len(stack)].name] for stack in stacks]
                self.area.resizeDocks(docks, sizes, direction)

    def _toggle_full_screen(self) -> None:
        self.setWindowState(self.windowState() ^ Qt.WindowState.WindowFullScreen)
