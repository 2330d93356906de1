import signal
import subprocess
import sys

import numpy as np
import pytest
import zmq
from PySide6.QtCore import QTimer

from rtmeg.display import screen
from rtmeg.display.app import run_display
from rtmeg.display.window import Window
from rtmeg.transport.sockets import Sockets, send
from rtmeg.transport.wire import encode
from tests.display import feed

linux = pytest.mark.skipif(sys.platform != "linux", reason="X and its libraries")


@pytest.fixture
def pipeline():
    """An address, and a function that publishes a whole run to it."""
    sockets = Sockets()
    socket = sockets.open(zmq.PUB)

    def publish():
        run = feed.info(feed.single()), *feed.samples(0, np.ones((1, 50))), feed.message("end")
        for message in run:
            send(socket, encode(message.topic, message.header, message.data))

    yield f"tcp://127.0.0.1:{sockets.bind(socket)}", publish
    sockets.close()


def open_windows(qapp):
    return [w for w in qapp.topLevelWidgets() if isinstance(w, Window) and w.isVisible()]


def test_tick_sees_the_window_and_closes_it(qapp, pipeline):
    address, publish = pipeline

    def tick():
        publish()
        [window] = open_windows(qapp)
        return not (window.state.part and window.state.part.now == 50)

    run_display(address, tick=tick)
    assert not open_windows(qapp)
    with pytest.raises(ZeroDivisionError):
        run_display(address, tick=lambda: 1 / 0)


def test_view_outlives_the_run_until_ctrl_c(qapp, pipeline):
    address, publish = pipeline
    said = []

    def watch():
        for window in open_windows(qapp):
            if "ended" in window.header.notice.text():
                said.append(window.header.condition.text())
                timer.stop()
                signal.raise_signal(signal.SIGINT)
        publish()

    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    timer = QTimer(interval=20, timeout=watch)
    timer.start()
    run_display(address)
    assert signal.signal(signal.SIGINT, before) is signal.default_int_handler
    assert said == ["● Ended"] and not open_windows(qapp)


def test_the_screen_check_imports_no_qt():
    code = (
        "import sys; from rtmeg.display.screen import screen_problem;"
        "assert screen_problem() is None and 'PySide6' not in sys.modules"
    )
    subprocess.run([sys.executable, "-c", code], check=True)


@linux
def test_no_screen_and_missing_libraries_are_named_together(monkeypatch):
    for name in ("QT_QPA_PLATFORM", "DISPLAY", "WAYLAND_DISPLAY"):
        monkeypatch.delenv(name, raising=False)
    missing = ("libqxcb.so", "libxcb-cursor.so.0", "libEGL.so.1")
    monkeypatch.setattr(screen, "_load_error", lambda name: name.endswith(missing) and "absent")
    problem = screen.screen_problem()
    assert "DISPLAY is not set" in problem
    assert problem.endswith("sudo apt install libegl1 libxcb-cursor0")


@linux
def test_a_display_that_names_no_screen(monkeypatch):
    if screen._load_error("libxcb.so.1"):
        pytest.skip("libxcb is not installed")
    monkeypatch.setenv("QT_QPA_PLATFORM", "xcb")
    monkeypatch.setenv("DISPLAY", "nonsense")
    assert 'DISPLAY="nonsense"' in screen.screen_problem()
