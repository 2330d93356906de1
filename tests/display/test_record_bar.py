import pytest
from PySide6.QtCore import Qt

from rtmeg.display import record_bar
from rtmeg.display.record_bar import RecordBar
from rtmeg.display.state import RunState
from tests.display import feed

LEFT = Qt.MouseButton.LeftButton


@pytest.fixture
def bar(qtbot):
    sent, state = [], RunState("tcp://127.0.0.1:1")
    bar = RecordBar(state, lambda *command: sent.append(command))
    qtbot.addWidget(bar)

    def hear(day, **changes):
        state.clock += 5
        state.take(feed.status(day=day, **changes))
        bar.refresh()

    bar.sent, bar.hear, bar.state = sent, hear, state
    return bar


def test_it_is_hidden_in_an_ordinary_run(bar):
    bar.hear(None)
    assert bar.isHidden()


@pytest.mark.parametrize(
    ("state", "changes", "colours"),
    [
        ("preview", {}, record_bar.IDLE),
        ("saving", {}, record_bar.IDLE),
        ("recording", {}, record_bar.RECORDING),
        ("recording", {"rate": 0.0}, record_bar.TROUBLE),
        ("recording", {"alarms": ["NOT RECORDING: cannot write."]}, record_bar.TROUBLE),
        ("recording", {"stages": {"recorder": {"state": "restarting"}}}, record_bar.TROUBLE),
    ],
)
def test_it_is_red_only_while_samples_reach_the_disk(bar, state, changes, colours):
    bar.hear({"state": state}, **changes)
    assert bar.grab().toImage().pixelColor(3, 3).name() == colours[0]
    bar.state.clock += 60
    bar.refresh()
    assert bar.lamp.text() == "NO CONTACT"


def test_what_is_typed_goes_out_before_record_and_survives_a_status(bar, qtbot):
    bar.hear({"subject": "01", "reach": 12.5})
    qtbot.keyClicks(bar.fields["task"], "rest/eyes open")
    bar.back.setValue(99)
    bar.hear({"subject": "01", "reach": 12.5})
    qtbot.mouseClick(bar.stop, LEFT)
    qtbot.mouseClick(bar.record, LEFT)
    assert bar.sent == [("task", "resteyesopen"), ("record", 12)]
    assert bar.fields["subject"].text() == "01"
    bar.hear({"state": "recording"})
    for control in bar.record, bar.next, bar.stop:
        qtbot.mouseClick(control, LEFT)
    assert [name for name, _ in bar.sent[2:]] == ["next_run", "end_run"]
