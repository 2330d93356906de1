import numpy as np

from rtmeg.display.panels.head import HeadPanel
from rtmeg.display.state import RunState
from rtmeg.tracking import HEAD
from rtmeg.tracking.movement import Movement
from tests.display import feed
from tests.support.poses import moved


def test_the_panel_says_the_way_back_and_raises_its_alarm(qtbot):
    state, movement = RunState("tcp://127.0.0.1:1"), Movement(np.zeros(3), None)
    state.take(feed.info(feed.triaxial(8), config={"tracking": {"limit": 0.01}}))
    panel = HeadPanel(state.part)
    qtbot.addWidget(panel)

    def show(values, flags=0):
        row = dict.fromkeys(HEAD.columns) | {"coils": 4, "flags": flags} | values
        state.part.latest["head"] = feed.message("head", sample=0, **row)
        assert panel.refresh() is None and not panel.grab().isNull()
        return panel.caption.text()

    assert show(movement.add(0, np.eye(4))).startswith("0.0 mm from the start")
    assert not panel.alarmed and not panel.advice.text()
    # The head sinks, and the nose rises.
    sunk = np.linalg.inv(moved(np.eye(4), [0, 0, -0.012], [5, 0, 0]))
    assert "OVER THE LIMIT" in show(movement.add(1, sunk)) and panel.alarmed
    assert panel.advice.text() == "To return: 12 mm up, lower the chin 5°"
    assert "NOT LOCATED" in show({}, flags=8) and panel.alarmed
