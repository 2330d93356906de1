"""Decides when a run is to end, and when its stages have drained."""

import time
from math import inf

from rtmeg.runtime.protocol import ACQUISITION, CLEAN, DISPLAY, RECORDER
from rtmeg.runtime.stage import Stage

# While draining, stages that make no progress for this long (s) are ended.
_DRAIN_PATIENCE = 30.0


class Ending:
    def __init__(self, stages: dict[str, Stage]) -> None:
        self.asked = self._at_once = False
        self._stages = stages
        self._asked_at = -inf
        self._progress: tuple[object, float] = (None, inf)

    @property
    def begun(self) -> bool:
        return self.asked or self._stages[ACQUISITION].over

    def interrupt(self) -> None:
        """Drain and stop. Asked again a second or more later, stop at once."""
        now = time.monotonic()
        if not self.asked:
            self.asked, self._asked_at = True, now
        elif now > self._asked_at + 1.0:
            self._at_once = True

    def reached(self, going: bool) -> bool:
        """`going` says that the stages were started on the stream."""
        stages = self._stages
        if self._at_once or (self.asked and not going and not stages[ACQUISITION].sample):
            return True
        if not (self.begun and going):
            return False
        working = [s for s in stages.values() if not s.over and s.name != DISPLAY]
        if stages[CLEAN].state == "failed":
            working = [s for s in working if s.was_ready or s.name == RECORDER]
        progress, now = [(s.name, s.sample) for s in working], time.monotonic()
        if progress != self._progress[0]:
            self._progress = progress, now
        return not working or now - self._progress[1] > _DRAIN_PATIENCE
