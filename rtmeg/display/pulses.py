"""What the window knows of the pulses of `[phase]`. Free of Qt."""

from collections import deque

from rtmeg.analyses.phase import DROPPED, PULSE
from rtmeg.transport.wire import Message

_MOST_HITS = 10_000


class PulseHistory:
    """Counts since the window was opened, and the true phase and error of each unflagged hit."""

    def __init__(self) -> None:
        self.sent = self.dropped = 0
        self.hits: deque[tuple[float, float]] = deque(maxlen=_MOST_HITS)

    def take(self, message: Message) -> None:
        if message.topic == "event":
            self.sent += message["kind"] == PULSE
            self.dropped += message["kind"] == DROPPED
        elif message.topic == "hit" and not message["flags"]:
            self.hits.append((float(message["phase"]), float(message["error"])))
