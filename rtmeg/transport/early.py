"""Early copies of results: from a stage straight to subscribers on its host, ahead of the hub's.

The hub still carries everything. An early copy names the result before it, and is used only if that
was the last one handed out; the hub's copy is then left out. So the order holds, and nothing repeats.
"""

import time
from collections import deque

from rtmeg.transport.lanes import Lane, LaneServer
from rtmeg.transport.sockets import LOOPBACK, split_address
from rtmeg.transport.wire import Message, decode

_MOST_AHEAD = 16  # results
_RETRY_SECONDS = 2.0


def _lane_name(address: str, topic: str) -> str:
    host, port = split_address(address)
    return f"{LOOPBACK if host == 'localhost' else host}:{port}/{topic}"


class EarlySender:
    """For one topic of the run at `address`."""

    def __init__(self, address: str, topic: str) -> None:
        self._lanes = LaneServer(_lane_name(address, topic), queue=1)
        self._previous = b""

    def send(self, frames: list[bytes]) -> bool:
        """Whether anyone listens. Arrays would cost more to send twice than they would gain."""
        previous, self._previous = self._previous, frames[1]
        if frames[2] or not self._lanes.readers:
            return False
        self._lanes.send(previous, b"\0", frames[1])
        return True


class EarlyReceiver:
    """Merges one topic's early copies with the hub's."""

    def __init__(self, address: str, topic: str) -> None:
        self._name, self._topic = _lane_name(address, topic), topic.encode()
        self.lane: Lane | None = None
        self._last = b""  # the header of the last message handed out
        self._ahead: deque[object] = deque()  # the samples whose copies from the hub are to come
        self._tried = -_RETRY_SECONDS

    def join(self) -> None:
        if not self.lane and time.monotonic() > self._tried + _RETRY_SECONDS:
            self.lane, self._tried = Lane.join(self._name), time.monotonic()

    def take(self) -> Message | None:
        """Read the lane, which has something. None if that is not the next result."""
        assert self.lane
        previous, _, header = self.lane.receive().partition(b"\0")
        if not header:
            self.close()
        elif previous == self._last and len(self._ahead) < _MOST_AHEAD:
            message = decode((self._topic, header, b""))
            self._last = header
            self._ahead.append(message.header.get("sample"))
            return message
        return None

    def close(self) -> None:
        if self.lane:
            self.lane.close()
            self.lane = None

    def is_new(self, message: Message, header: bytes) -> bool:
        """Of a message from the hub.

        It is known by its sample, since a stage killed between its two sends makes that result anew.
        """
        sample = message.header.get("sample")
        new = sample not in self._ahead
        while self._ahead and self._ahead.popleft() != sample:
            pass
        if not self._ahead:
            self._last = header
        return new
