"""The one layout for all runs that version 0.1.0 saved. It is read, and never written."""

from PySide6.QtCore import Qt
from PySide6.QtWidgets import QDockWidget, QMainWindow

from rtmeg.transport.registry import state_folder

VERSION = 1
_STACKS = (
    {"traces"},
    {"spectra", "sensors", "stages"},
    {"field_map"},
    {"dipole", "evoked", "sources"},
    {"synchrony", "feedback"},
    {"mvar_spectra", "connectivity"},
)
NAMES = frozenset().union(*_STACKS)


def own_arrangement() -> bytes | None:
    """The saved layout, if its user had restacked a panel or moved one to an edge.

    That version saved its default too, which should not stand in the way of the present one.
    """
    try:
        saved = (state_folder() / "layout").read_bytes()
    except OSError:
        return None
    area, left = QMainWindow(), Qt.DockWidgetArea.LeftDockWidgetArea
    docks = {name: QDockWidget(area) for name in NAMES}
    for name, dock in docks.items():
        dock.setObjectName(name)
        area.addDockWidget(left, dock)
    moved = area.restoreState(saved, VERSION) and any(
        area.dockWidgetArea(dock) != left
        or {name, *(other.objectName() for other in area.tabifiedDockWidgets(dock))} not in _STACKS
        for name, dock in docks.items()
    )
    area.deleteLater()
    return saved if moved else None
