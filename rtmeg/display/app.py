"""Opens the window and feeds it from a running pipeline."""

import signal
import threading
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path

from PySide6.QtCore import QEventLoop, QSize, Qt, QTimer
from PySide6.QtWidgets import QApplication

from rtmeg.display.state import TOPICS, RunState
from rtmeg.display.window import Window
from rtmeg.transport.client import Subscription

FRAME_MS = 33
_LARGEST = QSize(1800, 1050)
_DRAIN_SECONDS = 0.25  # under a flood, the window still answers


def drain(subscription: Subscription, state: RunState) -> None:
    """Apply every message that is waiting."""
    state.clock = time.monotonic()
    while time.monotonic() < state.clock + _DRAIN_SECONDS and (message := subscription.receive(0)):
        state.take(message)


def run_display(
    address: str, keys: Path | None = None, tick: Callable[[], bool] | None = None
) -> None:
    """Show the run at `address` until the window is closed, Ctrl-C is hit or `tick` returns False.

    `tick` is called on the GUI thread at every frame, and what it raises is raised here.
    """
    with Subscription(*TOPICS, address=address, keys=keys) as subscription:
        if QApplication.instance() is None:
            QApplication(["rtmeg"]).setStyle("Fusion")
        state = RunState(subscription.address, time.monotonic())
        window, loop, timer = Window(state), QEventLoop(), QTimer()
        failures: list[BaseException] = []

        def frame() -> None:
            try:
                if not window.isVisible() or (tick and not tick()):
                    loop.quit()
                    return
                drain(subscription, state)
                window.refresh()
            except BaseException as error:  # Qt would print it and carry on
                failures.append(error)
                loop.quit()

        window.resize(window.screen().availableSize().boundedTo(_LARGEST))
        window.show()
        timer.setTimerType(Qt.TimerType.PreciseTimer)
        timer.timeout.connect(frame)
        timer.start(FRAME_MS)
        with _on_interrupt(window.close):
            loop.exec()
        timer.stop()
        window.close()
        window.deleteLater()
    if failures:
        raise failures[0]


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
