"""The panels' docks: their default arrangement, and the one that the user left."""

from contextlib import suppress
from itertools import pairwise
from zlib import crc32

from PySide6.QtCore import QSize, Qt, QTimer
from PySide6.QtGui import QGuiApplication, QResizeEvent
from PySide6.QtWidgets import QDockWidget, QFrame, QLayout, QMainWindow, QSizePolicy, QTabWidget

from rtmeg.display import single_layout
from rtmeg.display.places import Plan, Stack
from rtmeg.transport.registry import state_folder

_ACROSS, _DOWN = Qt.Orientation.Horizontal, Qt.Orientation.Vertical
_TRACES_WIDTH, _TRACES_HEIGHT = 0.66, 0.68  # where something is beside them, and below them
_DRAG_MS = 100


class Grip(QFrame):
    """A title bar without a title, for a panel whose tab names it."""

    def __init__(self) -> None:
        super().__init__()
        self.setCursor(Qt.CursorShape.OpenHandCursor)
        self.setToolTip("Drag to move this panel")

    def sizeHint(self) -> QSize:
        return QSize(0, 7)

    def minimumSizeHint(self) -> QSize:
        return self.sizeHint()


class DockArea(QMainWindow):
    """A dock for each panel of a plan. Each plan has a saved layout of its own."""

    def __init__(self, plan: Plan) -> None:
        super().__init__()
        self.plan, self.remembered = plan, False
        self._shared_at = QSize()
        self.docks: dict[str, QDockWidget] = {}
        names = " ".join([str(len(plan.beside)), *(kind.name for kind in plan.kinds)])
        self._file = state_folder() / "layouts" / f"{crc32(names.encode()):08x}"
        self.setWindowFlags(Qt.WindowType.Widget)
        self.setDockNestingEnabled(True)
        self.setTabPosition(Qt.DockWidgetArea.AllDockWidgetAreas, QTabWidget.TabPosition.North)
        # However many alarms take room from it, it must not push the controls off the screen.
        self.setSizePolicy(QSizePolicy.Policy.Ignored, QSizePolicy.Policy.Ignored)
        if layout := self.layout():
            layout.setSizeConstraint(QLayout.SizeConstraint.SetNoConstraint)
        self._moved = QTimer(self, singleShot=True)
        self._moved.timeout.connect(self._name_once)
        for kind in plan.kinds:
            self.docks[kind.name] = dock = QDockWidget(kind.title, self)
            dock.setObjectName(kind.name)
            dock.setFeatures(QDockWidget.DockWidgetFeature.DockWidgetMovable)
            dock.dockLocationChanged.connect(lambda _: self._moved.start(0))
        self._arrange()
        self._name_once()

    def restore(self) -> None:
        try:
            self.remembered = self.restoreState(self._file.read_bytes())
        except OSError:
            if saved := single_layout.own_arrangement():
                self.remembered = self.restoreState(saved, single_layout.VERSION)
                self._place_newer()
        self._name_once()

    def _place_newer(self) -> None:
        """Panels that the single layout does not know join one that it does."""
        for stack in self.plan.stacks:
            known = [kind.name for kind in stack if kind.name in single_layout.NAMES]
            host = self.docks[(known or ["spectra"])[0]]
            for kind in stack:
                if kind.name not in known:
                    self.tabifyDockWidget(host, self.docks[kind.name])

    def save(self) -> None:
        with suppress(OSError):
            self._file.parent.mkdir(parents=True, exist_ok=True)
            self._file.write_bytes(self.saveState().data())

    def resizeEvent(self, event: QResizeEvent) -> None:
        super().resizeEvent(event)
        # Not when an alarm takes some room, which would undo what the user has dragged.
        if not self.remembered and self.window().size() != self._shared_at:
            self._shared_at = self.window().size()
            self.share_space()

    def share_space(self) -> None:
        traces, beside, below = self.plan.stacks[0], self.plan.beside, self.plan.below
        width, height = _TRACES_WIDTH * self.width(), _TRACES_HEIGHT * self.height()
        if below:
            weights = [len(stack) + 2 for stack in below]  # room for their tabs
            self._resize(below, [width * w / sum(weights) for w in weights], _ACROSS)
            self._resize([traces, below[0]], [height, self.height() - height], _DOWN)
        self._resize([traces, beside[0]], [width, self.width() - width], _ACROSS)
        self._resize(beside, [self.height() / len(beside)] * len(beside), _DOWN)

    def _resize(self, stacks: list[Stack], sizes: list[float], direction: Qt.Orientation) -> None:
        for layer in range(max(map(len, stacks))):  # whichever tab is in front sets the size
            docks = [self.docks[stack[layer % len(stack)].name] for stack in stacks]
            self.resizeDocks(docks, [round(size) for size in sizes], direction)

    def _arrange(self) -> None:
        traces, *others = (self.docks[stack[0].name] for stack in self.plan.stacks)
        beside, below = others[: len(self.plan.beside)], others[len(self.plan.beside) :]
        self.addDockWidget(Qt.DockWidgetArea.LeftDockWidgetArea, traces)
        for line, away, along in ((beside, _ACROSS, _DOWN), (below, _DOWN, _ACROSS)):
            for index, (before, dock) in enumerate(pairwise([traces, *line])):
                self.splitDockWidget(before, dock, along if index else away)
        for stack in self.plan.stacks:
            for first, second in pairwise(stack):
                self.tabifyDockWidget(self.docks[first.name], self.docks[second.name])
            self.docks[stack[0].name].raise_()

    def _name_once(self) -> None:
        """A panel in a stack is named by its tab, and one that stands alone by its title bar."""
        if QGuiApplication.mouseButtons() or any(d.isFloating() for d in self.docks.values()):
            self._moved.start(_DRAG_MS)  # a drag would stick if its title bar were replaced
            return
        for dock in self.docks.values():
            grip, stacked = dock.titleBarWidget(), bool(self.tabifiedDockWidgets(dock))
            if stacked and grip is None:
                dock.setTitleBarWidget(Grip())
            elif grip is not None and not stacked:
                dock.setTitleBarWidget(None)  # type: ignore[arg-type]
                grip.deleteLater()
