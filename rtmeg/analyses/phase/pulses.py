"""When the next pulse is due, and what earlier ones turned out to hit."""

from cmath import phase as angle
from collections import deque
from dataclasses import dataclass
from math import ceil, nan, pi, radians, remainder, tau
from statistics import median

import numpy as np

from rtmeg.analyses.phase import PULSE, RANDOM, PhaseSettings
from rtmeg.analyses.phase.wiener import Wiener
from rtmeg.stream.block import Event, Flag, Result
from rtmeg.types import Vector

_OVERLAP = 1.25  # hops that a decision covers, so that no phase slips between two
_LONGEST_DELAY = 0.25  # seconds after its due time within which a pulse's echo is expected
_FEWEST_ECHOES, _REMEMBERED = 10, 200


def whole_samples(seconds: float, sfreq: float) -> int:
    """The fewest that last at least this long."""
    return ceil(seconds * sfreq - 1e-9)


class Schedule:
    """Places pulses. A decision covers samples that are `ahead` of the newest, on average."""

    def __init__(self, settings: PhaseSettings, sfreq: float, hop: int) -> None:
        self._settings, self._sfreq = settings, sfreq
        self._soonest = max(1, whole_samples(settings.lead + settings.margin, sfreq))
        self._span = ceil(_OVERLAP * hop)
        self._interval = whole_samples(settings.interval, sfreq)
        self.ahead = self._soonest + (self._span - 1) / 2
        self.aim = 0.0  # of the next pulse, in radians
        self.load(0, -self._interval)

    def load(self, count: int, last: int) -> None:
        """Go on after `count` pulses, of which the last was due at `last`."""
        self.count, self.last = count, last
        if targets := self._settings.targets:
            # Each round has every target once, and depends on nothing but the seed and its number.
            round_, place = divmod(count, len(targets))
            random = np.random.default_rng([self._settings.seed, round_])
            chosen = random.permutation(len(targets))[place]
            target, self._label = targets[chosen], self._settings.labels[chosen]
            drawn = random.uniform(-pi, pi, len(targets))[place]
            self.aim = drawn if target == RANDOM else radians(float(target))

    def decide(self, sample: int, forecast: complex, frequency: float) -> Event | None:
        """The pulse, if the rhythm is about to reach the target."""
        speed, soonest = tau * frequency / self._sfreq, sample + self._soonest
        first = max(soonest, self.last + self._interval)
        before = angle(forecast) + speed * (first - 0.5 - sample - self.ahead)
        due = first + int((self.aim - before) % tau / speed)
        if due >= soonest + self._span:
            return None
        pulse = Event(due, PULSE, self._label, 0, "phase")
        self.load(self.count + 1, due)
        return pulse


@dataclass
class _Shot:
    pulse: Event
    aim: float
    echo: int | None = None


class Hits:
    """Finds the true phase at each pulse, or at its echo, once enough signal has followed it."""

    def __init__(self, settings: PhaseSettings, wiener: Wiener) -> None:
        self._settings, self._wiener, self._sfreq = settings, wiener, wiener.sfreq
        self._lead = settings.lead * self._sfreq
        self._patience = round(_LONGEST_DELAY * self._sfreq) if settings.echo else 0
        self.memory = 2 * wiener.reach + self._patience + ceil(self._lead) + 1
        self._shots: deque[_Shot] = deque()
        self._delays: deque[float] = deque(maxlen=_REMEMBERED)
        self._unanswered, self._said = 0, set[str]()

    def expect(self, pulse: Event, aim: float) -> None:
        self._shots.append(_Shot(pulse, aim))

    def forget(self, sample: int) -> None:
        """The pulse due at this sample was never sent."""
        self._shots = deque(shot for shot in self._shots if shot.pulse.sample != sample)

    def hear(self, trigger: Event) -> None:
        sent = [s for s in self._shots if s.pulse.sample - self._lead - 1 <= trigger.sample]
        shot = sent[-1] if sent and trigger.source == self._settings.echo else None
        if shot and shot.echo is None and trigger.sample <= shot.pulse.sample + self._patience:
            shot.echo = trigger.sample

    def ripe(self, sample: int) -> bool:
        wait = self._patience + self._wiener.reach
        return bool(self._shots) and self._shots[0].pulse.sample + wait <= sample

    def judge(self, signal: Vector, sample: int, flags: int) -> list[Result]:
        """The oldest pulse's row. `signal` is unbroken, and ends at `sample`."""
        shot, reach = self._shots.popleft(), self._wiener.reach
        at = shot.pulse.sample if shot.echo is None else shot.echo
        stop, true, delay = len(signal) - (sample - at - reach), complex(nan, nan), nan
        if 2 * reach < stop <= len(signal):
            true = self._wiener.hindsight(signal[stop - 2 * reach - 1 : stop])
        else:
            flags |= Flag.GAP.value
        if shot.echo is not None:
            # An edge shows in the first sample after it, half a sample late on average.
            delay = (shot.echo - 0.5 - shot.pulse.sample + self._lead) / self._sfreq
            self._delays.append(delay)
        self._unanswered = 0 if shot.echo is not None else self._unanswered + 1
        lead = max(0.0, median(self._delays)) if len(self._delays) >= _FEWEST_ECHOES else nan
        values = {"target": shot.pulse.value, "phase": angle(true)}
        values |= {"error": remainder(angle(true) - shot.aim, tau), "amplitude": abs(true)}
        row = Result("hit", shot.pulse.sample, values | {"delay": delay, "lead": lead}, flags)
        return [row, *self._advice(sample, lead)]

    def _advice(self, sample: int, lead: float) -> list[Result]:
        echo, given = self._settings.echo, self._settings.lead
        if abs(lead - given) > 0.001 + 0.5 / self._sfreq:
            about = "lead"
            advice = (
                f"The stimulus comes {1e3 * lead:.1f} ms after its pulse is sent, by {echo}, and "
                f"not {1e3 * given:g} ms. Set lead = {lead:.4f} in [phase]."
            )
        elif echo and self._unanswered >= _FEWEST_ECHOES:
            about = "echo"
            advice = (
                f"No trigger on {echo} has followed the last {_FEWEST_ECHOES} pulses. Check the "
                f"stimulator and its cable, and that [sensors] triggers includes {echo}."
            )
        else:
            return []
        known, self._said = about in self._said, self._said | {about}
        return [] if known else [Result.of_event(Event(sample, "warning", advice, 0, "phase"))]
