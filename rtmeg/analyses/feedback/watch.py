"""Watches a feature's signals for muscle and for a dead sensor, by their fast activity.

Above the brain's rhythms a healthy signal holds steady noise. Muscle raises it over a wide band, and
a sensor that sticks loses it at once, however long the filters behind it ring.
"""

from collections.abc import Sequence

import numpy as np

from rtmeg.analyses.feedback.fast_band import FastBand
from rtmeg.analyses.feedback.signals import Signals
from rtmeg.types import Matrix, Vector

MUSCLE, FLAT = "muscle", "flat signal"
_SECONDS, _ENOUGH_SHAPES = (0.1, 0.2), 8  # the longer look is for a band too narrow for the shorter
_SHORTEST_HOLD = 0.15
_LOUDEST = 8  # signals that are judged together
# The weaker half over its usual power; the stronger over the weaker.
_STIRRED, _LOPSIDED = 1.7, 30.0
_CLICK = 0.4  # share of all change that lies in one step
_HARMLESS, _RUINOUS = 0.1, 2.0  # muscle's power density over the usual one in the trained band
_DEAD = 1e-5  # of the usual power
_SETTLED, _MEMORY = 10, 300  # in looks that do not overlap
_RELUCTANCE = 8  # how much more slowly the usual power follows while there is muscle


class Watch:
    """Says why a feature of the last `span` samples of these signals must be withheld, if it must.

    The trained `bands` never count as muscle. A `narrow` feature depends on nothing but their power,
    so muscle that is faint beside that is let pass.
    """

    def __init__(
        self,
        groups: Sequence[Signals],
        span: int,
        bands: Sequence[Sequence[float]] = (),
        narrow: bool = False,
        muscle: bool = True,
        flat: bool = True,
    ) -> None:
        array = groups[0].array
        self.groups, self.flat = groups, flat
        candidates = [array.line_freq] if array.line_freq else [50.0, 60.0]
        for seconds in _SECONDS:
            self.window = max(8, array.samples(seconds))
            self._fast = [FastBand(array, self.window, mains, bands) for mains in candidates]
            if all(fast.count >= _ENOUGH_SHAPES for fast in self._fast):
                break
        self.blind = muscle and not all(fast.sees_muscle for fast in self._fast)
        self.muscle = muscle and not self.blind
        self._trained = [_tones(band, span, array.sfreq) for band in bands if narrow]
        self._span, self._hold = span, max(span - self.window, array.samples(_SHORTEST_HOLD))
        self._until, self._seen = {FLAT: -1, MUSCLE: -1}, -1
        self._harm = 0.0  # averaged over the span
        # For each signal, the number of `looks` and its `usual` log powers: the two halves for
        # each candidate mains frequency, and then the trained bands.
        self.checkpoint: dict[str, Matrix] = {}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint = checkpoint

    def __call__(self, window: Matrix, sample: int, bads: tuple[str, ...], flags: int) -> str:
        """The reason in words, or none. `window` holds all channels, and `flags` are its own."""
        n, due = self.window, sample // self.window != self._seen // self.window
        unseen = min(sample - self._seen, window.shape[1] - n + 1)
        if unseen > 0:
            reach = max(unseen + n - 1, self._span * due * bool(self._trained))
            parts = [group.every(window[:, -reach:], bads) for group in self.groups]
            samples, good = (np.concatenate(part) for part in zip(*parts, strict=True))
            samples = samples - samples[:, -1:]
            good &= np.isfinite(samples[:, 0])
            columns = 2 * len(self._fast) + len(self._trained)
            if np.shape(self.checkpoint.get("usual", ())) != (len(good), columns):
                self.checkpoint = {"usual": np.zeros((len(good), columns)), "looks": 0.0 * good}
            for back in reversed(range(0, unseen, n // 2)):
                dead = self._judge(samples[:, -back - n : -back or None], good, sample - back)
                self._seen = sample - back
            if due and not flags:
                self._learn(samples, good & ~dead, sample)
        return next((why for why, until in self._until.items() if sample <= until), "")

    def _judge(self, samples: Matrix, good: Vector, sample: int) -> Vector:
        """Look at the samples up to `sample`, and say which signals are dead."""
        known = good & (self.checkpoint["looks"] >= _SETTLED)
        if not known.any():
            return known
        usual, halves = self.checkpoint["usual"][known], 2 * len(self._fast)
        # Of 50 and 60 Hz, the true mains is the one whose removal leaves less.
        mains = int(usual[:, :halves].sum(axis=0).reshape(-1, 2).sum(axis=1).argmin())
        fast, samples, usual = self._fast[mains], samples[known], np.exp(usual)
        power, level = fast.power(samples), usual[:, 2 * mains : 2 * mains + 2]
        dead = known.copy()
        dead[known] = power.sum(axis=1) < _DEAD * level.sum(axis=1)
        if self.flat and dead.any():
            self._until[FLAT] = sample + self._hold
        if self.muscle:
            harm = _harm(fast, samples, power, level, usual[:, halves:])
            share = min(1.0, (sample - self._seen) / self._span)
            self._harm += share * (min(harm, _RUINOUS) - self._harm)
            if harm >= _RUINOUS or (harm and self._harm > _HARMLESS):
                self._until[MUSCLE] = sample + self._hold
        return dead

    def _learn(self, samples: Matrix, taught: Vector, sample: int) -> None:
        power = np.column_stack(
            [fast.power(samples[:, -self.window :]) for fast in self._fast]
            + [((samples[:, -self._span :] @ tones) ** 2).mean(axis=1) for tones in self._trained]
        )
        taught &= ((power > 0) & (power < np.inf)).all(axis=1)
        usual, looks = self.checkpoint["usual"], self.checkpoint["looks"]
        change = np.log(power, out=usual.copy(), where=taught[:, None]) - usual
        known, tense = looks >= _SETTLED, sample <= self._until[MUSCLE]
        change[known] = change[known].clip(-4, 1) / (_RELUCTANCE if tense else 1)
        looks = np.minimum(looks + taught, _MEMORY)
        self.checkpoint = {"usual": usual + change / np.maximum(looks, 1)[:, None], "looks": looks}


def _tones(band: Sequence[float], n: int, sfreq: float) -> Matrix:
    """Tapered waves across a band, (n, waves), of unit norm and deaf to an offset and a slope."""
    times, taper = np.linspace(-n, n, n) / (2 * sfreq), np.hanning(n + 2)[1:-1, None]
    angles = 2 * np.pi * np.outer(times, np.linspace(band[0], band[1], 5))
    waves, trend = taper * np.hstack([np.cos(angles), np.sin(angles)]), np.vander(times, 2)
    waves -= taper * trend @ np.linalg.solve(trend.T @ (taper * trend), trend.T @ waves)
    return waves / np.linalg.norm(waves, axis=0)


def _harm(fast: FastBand, samples: Matrix, power: Matrix, usual: Matrix, trained: Matrix) -> float:
    """Muscle's power over that of the `trained` bands; infinite if there are none, 0 without muscle.

    It is muscle if the loudest signals are raised in both halves of the band, and not by one click.
    """
    if not (power / usual).max() >= fast.limit:
        return 0.0
    ratios = power / (usual + np.outer(samples.var(axis=1), fast.leak))
    loudest = np.argsort(ratios.sum(axis=1))[-_LOUDEST:]
    weaker, stronger = np.sort(ratios[loudest].mean(axis=0))
    wide = weaker > max(_STIRRED, stronger / _LOPSIDED)
    steps = np.diff(samples[loudest[-1]]) ** 2
    if not (wide and weaker + stronger > 2 * fast.limit and steps.max() < _CLICK * steps.sum()):
        return 0.0
    added = (power - usual)[loudest].mean(axis=0).max()
    return float(added / trained[loudest].mean(axis=0).min()) if trained.size else np.inf
