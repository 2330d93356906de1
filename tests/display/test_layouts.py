"""`layouts_v1` holds what version 0.1.0 saved: untouched, and with Sensors moved to the right edge."""

from pathlib import Path

import pytest
from PySide6.QtCore import Qt

from rtmeg.transport.messages import TopicInfo
from rtmeg.transport.registry import state_folder
from tests.display import feed

SAVED = Path(__file__).parent / "layouts_v1"


@pytest.mark.parametrize(("name", "kept"), [("default", None), ("moved", None), ("moved", 300)])
def test_a_layout_of_the_first_release_applies_if_it_is_the_users_own(window, qtbot, name, kept):
    state_folder().mkdir(parents=True, exist_ok=True)
    (state_folder() / "layout").write_bytes((SAVED / name).read_bytes()[:kept])
    info = feed.info(feed.triaxial(12), config={"dipole": {}})
    info.header["topics"] = [TopicInfo("rms", "rms", "RMS field", {"field": "T"}, [])]

    def moved():
        qtbot.wait(20)
        assert window.size().toTuple() == (1366, 768) and window.docks["traces"].width() > 500
        for dock in window.docks.values():
            assert dock.isVisible() and not dock.isFloating()
        edge = window.area.dockWidgetArea(window.docks["sensors"])
        return edge == Qt.DockWidgetArea.RightDockWidgetArea

    feed.show(window, info)
    assert moved() == (name == "moved" and not kept)
    window.reset_layout()
    assert not moved()
