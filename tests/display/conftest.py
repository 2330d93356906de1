import pytest

from rtmeg.display.state import RunState
from rtmeg.display.window import Window


@pytest.fixture
def window(qtbot):
    """A window whose commands collect in `sent`."""
    sent = []
    window = Window(RunState("tcp://127.0.0.1:1"), lambda *command: sent.append(command))
    window.sent = sent
    qtbot.addWidget(window)
    window.resize(1366, 768)
    with qtbot.waitActive(window):
        window.show()
    return window
