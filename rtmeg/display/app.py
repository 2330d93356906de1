"""Opens the window and feeds it from a running pipeline."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from PySide6.QtCore import QEventLoop, QSize, Qt, QTimer
from PySide6.QtWidgets import QApplication

from rtmeg.display.participant import ParticipantView
from rtmeg.display.remote import Remote
from rtmeg.display.state import TOPICS, RunState
from rtmeg.display.window import Window
from rtmeg.errors import InputError
from rtmeg.transport.client import Subscription

FRAME_MS, _PARTICIPANT_FRAME_MS = 33, 8
_LARGEST = QSize(1800, 1050)
_FRAME = QSize(16, 48)  # the most that a desktop adds around a window
_DRAIN_SECONDS = 0.25  # under a flood, the window still answers


def drain(subscription: Subscription, state: RunState) -> None:
    """Apply every message that is waiting."""
    state.clock = time.monotonic()
    while time.monotonic() < state.clock + _DRAIN_SECONDS and (message := subscription.receive(0)):
        state.take(message)


def run_display(
    address: str,
    keys: Path | None = None,
    tick: Callable[[], bool] | None = None,
    screen: int | None = None,
) -> None:
    """Show the run at `address` until the window is closed, Ctrl-C is hit or `tick` returns False.

    `tick` is called on the GUI thread at every frame, and what it raises is raised here. Given a
    `screen`, it is filled with the participant's view instead.
    """
    topics = TOPICS if screen is None else ("info", "feedback")
    with Subscription(*topics, address=address, keys=keys) as subscription:
        if QApplication.instance() is None:
            QApplication(["rtmeg"]).setStyle("Fusion")
        state = RunState(subscription.address, time.monotonic())
        remote, loop, timer = Remote(state, keys), QEventLoop(), QTimer()
        window = _operators(state, remote) if screen is None else _participants(state, screen)
        failures: list[BaseException] = []

        def frame() -> None:
            try:
                if not window.isVisible() or (tick and not tick()):
                    loop.quit()
                    return
                drain(subscription, state)
                if screen is None and state.part:
                    subscription.follow(state.part.plain)
                window.refresh()
            except BaseException as error:  # Qt would print it and carry on
                failures.append(error)
                loop.quit()

        timer.setTimerType(Qt.TimerType.PreciseTimer)
        timer.timeout.connect(frame)
        timer.start(FRAME_MS if screen is None else _PARTICIPANT_FRAME_MS)
        with _on_interrupt(window.close):
            loop.exec()
        timer.stop()
        remote.close()
        window.close()
        window.deleteLater()
    if failures:
        raise failures[0]


def _operators(state: RunState, remote: Remote) -> Window:
    window = Window(state, remote)
    room = window.screen().availableSize() - _FRAME
    window.resize(room.boundedTo(_LARGEST))
    if room.height() < _LARGEST.height():
        window.showMaximized()
    else:
        window.show()
    return window


def _participants(state: RunState, screen: int) -> ParticipantView:
    screens = QApplication.screens()
    if screen >= len(screens):
        raise InputError(f"There is no screen {screen}; they are numbered 0 to {len(screens) - 1}.")
    view = ParticipantView(state)
    view.setGeometry(screens[screen].geometry())
    view.showFullScreen()
    return view


@contextmanager
def _on_interrupt(action: Callable[[], object]) -> Iterator[None]:
    """Make Ctrl-C call `action`, unless the caller has a handler of its own."""
    ours = (
        threading.current_thread() is threading.main_thread()
        and signal.getsignal(signal.SIGINT) is signal.default_int_handler
    )
    if ours:
        signal.signal(signal.SIGINT, lambda *_: QTimer.singleShot(0, action))
    try:
        yield
    finally:
        if ours:
            signal.signal(signal.SIGINT, signal.default_int_handler)
