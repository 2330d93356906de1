"""Sends the pulses of `[phase]` at their time, or not at all."""

import time
from collections import deque
from collections.abc import Callable
from math import inf, isnan
from typing import TYPE_CHECKING, cast

from rtmeg.analyses.phase import DISARM, DROPPED, PULSE
from rtmeg.config.model import Config
from rtmeg.outputs.stimulators import Stimulators
from rtmeg.outputs.timeline import Timeline
from rtmeg.stream.analysis import Analysis
from rtmeg.stream.block import Block, Event, Result

if TYPE_CHECKING:
    from rtmeg.analyses.phase.loop import Phase

UNSENT = "phase (not sent)"  # the source of a pulse in a replay that is not in real time
_COMMITTED, _SPIN = 0.003, 0.001  # seconds before a pulse without new blocks, and without sleep
_SLACK = 1.5  # tolerances by which the samples' arrival may wander in a second
_RECENT = 20
_LATE, _UNEVEN, _BUSY = "late", "samples arrive unevenly", "the trigger box is busy"
# How many of the recent pulses must be lost to deserve a warning. A run begins by catching up.
_ADVICE = {
    _LATE: (5, "Raise [phase] margin above the device's block length, or free the computer."),
    _UNEVEN: (15, "Check the device's connection and sampling rate, or raise [phase] tolerance."),
    _BUSY: (3, "Check the box, and that [outputs] serial_reset is shorter than [phase] interval."),
}


class PulseRelay:
    """Holds each pulse until `lead` before it is due. `speed` is a replay's, or None when live."""

    def __init__(
        self,
        config: Config,
        analysis: Analysis,
        speed: float | None,
        resumed: bool,
        now: Callable[[], float],
        publish: Callable[[list[Result]], None],
    ) -> None:
        phase = cast("Phase", analysis)
        self._settings, self._hits = phase.settings, phase.hits
        self._now, self._publish, self._real_time = now, publish, speed in (None, 1)
        self._timeline = Timeline(phase.array.sfreq, _SLACK * phase.settings.tolerance)
        self._stimulators = Stimulators(config.outputs, phase.settings.labels, speed is not None)
        self._waiting: deque[tuple[float, Event]] = deque()  # with the time to send each
        self._last = now() if resumed else -inf  # the process before may just have sent one
        self._missed: deque[str] = deque(maxlen=_RECENT)  # why, or nothing for one that left
        self._warned: set[str] = set()
        self._origin = 0

    def follow(self, phase: Analysis, origin: int) -> None:
        """Go on with a run's own instance, whose sample 0 is the stream's `origin`."""
        self._hits, self._origin = cast("Phase", phase).hits, origin

    def withhold(self, results: list[Result]) -> list[Result]:
        """Results for samples of the past, without their pulses, which can no longer be sent."""
        others = []
        for result in results:
            if result.topic == "event" and result.values["kind"] == PULSE:
                self._hits.forget(result.sample - self._origin)
            else:
                others.append(result)
        return others

    def take(self, results: list[Result], block: Block) -> list[Result]:
        """A block's results without its pulses, which `deliver` sends."""
        self._timeline.note(block.stop - 1, block.arrived)
        for event in block.events:
            if event.kind in (DISARM, "gap", "seam"):
                self._cancel(event.kind)
            elif event.kind == "speed":
                self._real_time = float(event.value) == 1
        others = []
        for result in results:
            if result.topic == "event" and result.values["kind"] == PULSE:
                self._plan(Event(result.sample, **result.values), bool(result.flags))
                continue
            if result.topic == "phase" and (result.flags or not result.values["armed"]):
                self._cancel("flagged signal" if result.flags else DISARM)
            others.append(result)
        return others

    def _plan(self, pulse: Event, warming: bool) -> None:
        at = self._timeline.time_at(pulse.sample) - self._settings.lead
        if warming:  # after a restart, on samples whose pulses may have gone out already
            self._hits.forget(pulse.sample - self._origin)
        elif not self._real_time:
            self._publish([Result.of_event(pulse._replace(source=UNSENT))])
        elif isnan(at):
            self._miss(pulse, _UNEVEN)
        elif self._now() > at + self._settings.tolerance:
            self._miss(pulse, _LATE)
        else:
            self._waiting.append((at, pulse))

    def deliver(self, rest: Callable[[], bool]) -> None:
        """Wait for pulses and send them, until `rest`, a wait of 2 ms, says that a block has come."""
        while True:
            send_at = self._waiting[0][0] if self._waiting else inf
            at = min(send_at, self._stimulators.reset_at)
            if at == inf:
                return
            if at - self._now() > _COMMITTED:
                if rest():
                    return
                continue
            time.sleep(min(max(0.0, at - self._now() - _SPIN), _COMMITTED))
            while 0 < at - self._now() <= _COMMITTED:
                pass
            if at < send_at:
                self._stimulators.reset()
            elif self._now() >= at:
                self._send(*self._waiting.popleft())

    def _send(self, at: float, pulse: Event) -> None:
        s = self._settings
        try:
            blocked, now = self._stimulators.blocked, self._now()
            if blocked:
                return self._miss(pulse, _BUSY)
            if now > at + s.tolerance:
                return self._miss(pulse, _LATE)
            # The schedule keeps the interval in samples; this keeps it whatever the samples do.
            if now < self._last + s.interval - (1 + _SLACK) * s.tolerance:
                return self._drop(pulse, "too soon after the last")
            self._stimulators.send(pulse, at + s.lead, now)
        except OSError as error:
            self._drop(pulse, "the trigger box failed")
            raise OSError(f"The trigger box was lost: {error}") from None
        self._publish([Result.of_event(pulse)])
        self._last = now
        self._missed.append("")

    def finish(self, why: str = "end of the stream") -> None:
        self._cancel(why)
        self._stimulators.reset()

    def _cancel(self, why: str) -> None:
        while self._waiting:
            self._drop(self._waiting.popleft()[1], why)

    def _drop(self, pulse: Event, why: str) -> None:
        self._hits.forget(pulse.sample - self._origin)
        self._publish([Result.of_event(pulse._replace(kind=DROPPED, value=why))])

    def _miss(self, pulse: Event, why: str) -> None:
        self._drop(pulse, why)
        self._missed.append(why)
        many, cure = _ADVICE[why]
        if self._missed.count(why) >= many and why not in self._warned:
            self._warned.add(why)
            advice = f"{many} of the last {len(self._missed)} pulses were dropped ({why}). {cure}"
            self._publish([Result.of_event(Event(pulse.sample, "warning", advice, 0, "phase"))])
