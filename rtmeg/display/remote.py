"""Sends the operator's commands from a thread, so that the window never waits."""

from concurrent.futures import ThreadPoolExecutor
from pathlib import Path

from rtmeg.display.state import RunState
from rtmeg.errors import InputError
from rtmeg.transport.client import request
from rtmeg.transport.messages import Command


class Remote:
    """A command that is refused or unanswered becomes an alarm to acknowledge."""

    def __init__(self, state: RunState, keys: Path | None) -> None:
        self._state, self._keys = state, keys
        self._thread = ThreadPoolExecutor(1, "commands")

    def __call__(self, name: str, value: str | float) -> None:
        self._thread.submit(self._send, name, value)

    def _send(self, name: str, value: str | float) -> None:
        try:
            state = self._state
            port = state.status.control_port if state.status else 0  # asking would delay a marker
            request(Command(name, value), state.address, self._keys, port=port)
        except InputError as error:
            self._state.faults.append(f'"{name} {value}" was not carried out: {error}')

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
