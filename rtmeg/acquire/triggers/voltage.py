"""Triggers on a line that is recorded as a voltage."""

from math import copysign, inf
from statistics import median

import numpy as np

from rtmeg.acquire.triggers.codes import DOUBT_SECONDS, Onsets

_LEAST_HEIGHT, _CLEAR = 0.8, 8.0  # of a pulse: in volts, and in standard deviations of the noise
_EDGE_SECONDS, _BOUNCE_SECONDS = 0.01, 0.002
_SAG_EDGES = 5  # so long that a slow fall is not taken for a new resting level
_LISTEN_SECONDS, _LISTEN_SAMPLES = 0.1, 64
_SAME_LEVEL, _MOST_LEVELS = 0.4, 256
_EVERY = (inf, -inf)  # a band that holds no sample


class Voltage:
    """A trigger is a steep step away from rest, placed at half its height and named by it.

    The first samples give the resting level and the noise, unless `settle` does. Slower changes
    move the resting level. A `threshold` replaces both rules: whatever goes that far is a trigger.
    `high` says whether the line rests at the upper of its levels; None leaves that to the line.
    """

    def __init__(self, sfreq: float, threshold: float | None, high: bool | None) -> None:
        self.band, self.due = _EVERY, inf
        self._threshold, self._high = threshold, high
        self._edge = max(2, round(_EDGE_SECONDS * sfreq))
        self._bounce = max(1, round(_BOUNCE_SECONDS * sfreq))
        self._patience = max(1, round(DOUBT_SECONDS * sfreq))
        self._listen = min(self._patience, max(_LISTEN_SAMPLES, round(_LISTEN_SECONDS * sfreq)))
        self._rest: float | None = None
        self._noise, self._reach, self._began = 0.0, 0.0, 0
        self._sign = 0 if high is None else -1 if high else 1  # of pulses, once known
        self._held: list[tuple[int, float]] = []  # the first samples, or those of an edge
        self._away = 0  # the side of rest on which the line is
        self._height = 0.0  # of the pulse that the line is in, if it is
        self._ended = -inf  # when the last pulse did
        self._sagged: list[float] = []  # the latest samples, while they lie between pulse and rest
        self._doubt: tuple[int, float] | None = None  # a first step, which may be a pulse's end
        self._levels: dict[float, int] = {}

    def settle(
        self, began: int, rest: float, noise: float = 0.0, level: float | None = None
    ) -> None:
        """The line has rested at `rest` since `began`, and is now at `level`."""
        self._began, self._rest, self._noise = began, rest, noise
        self._reach = self._threshold or max(_LEAST_HEIGHT, _CLEAR * noise) / 2
        self._away = self._side(rest if level is None else level)
        self._watch()

    def see(self, sample: int, value: float) -> Onsets:
        if self._rest is None:
            self._held.append((sample, value))
            return self._learn() if len(self._held) >= self._listen else []
        found = []
        if self._doubt and sample >= self.due:  # it has outlasted the start, so it is the rest
            self._rest, self._doubt, self.due = self._rest + self._doubt[1], None, inf
            self._away = 0
        side = self._side(value)
        if side != self._away:
            found += self._judge() if self._held else []
            if self._doubt:
                found.append(self._pulse(*self._doubt))
                self._doubt, self.due = None, inf
            if self._height:
                self._height, self._ended, self._sagged = 0.0, sample, []
            self._away = side = self._side(value)
            self._held = [(sample, value)] if side else []
        elif self._held:
            self._held.append((sample, value))
            found += self._judge() if len(self._held) > self._edge else []
        elif self._height:
            self._follow_sag(value)
        self._watch()
        return found

    def _follow_sag(self, value: float) -> None:
        """The resting level may have drifted during a pulse, which must end all the same."""
        assert self._rest is not None
        self._sagged.append(value)
        if abs(value - self._rest) >= self._sag:
            self._sagged = []
        elif len(self._sagged) > _SAG_EDGES * self._edge:
            self._rest, self._away = median(self._sagged), 0
            self._height, self._sagged = 0.0, []

    @property
    def _sag(self) -> float:
        return 0.0 if self._threshold else min(2 * self._reach, self._height / 2)

    def _side(self, value: float) -> int:
        assert self._rest is not None
        step = value - self._rest
        limit = self._release if step * self._away > 0 else self._reach
        return 0 if abs(step) <= limit else 1 if step > 0 else -1

    @property
    def _release(self) -> float:
        return self._reach / 2 if self._threshold else self._reach

    def _watch(self) -> None:
        assert self._rest is not None
        rest, reach = self._rest, 0.999 * self._reach
        release = 1.001 * max(self._release, self._sag)
        bands = (rest - reach, rest + reach), (rest + release, inf), (-inf, rest - release)
        self.band = _EVERY if self._held or self._sagged else bands[self._away]

    def _learn(self) -> Onsets:
        held, self._held = self._held, []
        values = np.array([value for _, value in held])
        # Steps between neighbours show the noise whether or not there are pulses.
        noise = 1.05 * float(np.median(np.abs(np.diff(values)))) if len(held) > 1 else 0.0
        near = np.abs(values - np.median(values[:3])) <= max(_LEAST_HEIGHT / 2, 3 * noise)
        rest = float(np.median(values[near])) if near.any() else values[0]
        self.settle(held[0][0], rest, noise, values[0])
        return [onset for pair in held for onset in self.see(*pair)]

    def _judge(self) -> Onsets:
        """Say what the edge that is held was."""
        assert self._rest is not None
        held, self._held, side = self._held, [], self._away
        steps = [side * (value - self._rest) for _, value in held]
        top = 0.8 * max(steps)
        height = median(step for step in steps if step >= top)
        if not self._threshold and height < 2 * self._reach:
            if len(held) > self._edge:
                self._rest, self._away = self._rest + side * median(steps), 0
            return []
        onset = next(at for (at, _), step in zip(held, steps, strict=True) if step >= height / 2)
        if side == -self._sign:
            if self._high is not None and not self._levels:  # the stream began within a pulse
                self._rest, self._away = self._rest + side * height, 0
            return []
        if not self._sign and abs(self._rest + side * height) < abs(self._rest) / 2:
            self._doubt = onset, side * height
            self.due = onset + min(onset - self._began, self._patience)
            return []
        self._height = height
        bounced = held[0][0] - self._ended <= self._bounce
        return [] if bounced else [self._pulse(onset, side * height)]

    def _pulse(self, onset: int, step: float) -> tuple[int, int]:
        """A height near an earlier one keeps its name, however either would be rounded."""
        self._sign, height = int(copysign(1, step)), abs(step)
        near = min(self._levels, key=lambda level: abs(level - height), default=inf)
        if abs(near - height) > _SAME_LEVEL + 3 * self._noise and len(self._levels) < _MOST_LEVELS:
            near = height
        return onset, self._levels.setdefault(near, max(1, round(height)))

    def describe(self) -> str:
        if self._rest is None:
            return "a voltage"
        way = ("steps", "rises", "falls")[self._sign]
        least = self._threshold or 2 * self._reach
        return (
            f"a voltage resting at {round(self._rest, 2) + 0.0:g}, by {way} of at least {least:.2g}"
        )
