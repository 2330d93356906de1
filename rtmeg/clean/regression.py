"""Cancelling interference by sliding regression on reference sensors."""

from collections import deque
from itertools import chain

import numpy as np

from rtmeg.clean.adaptive import AdaptiveStep
from rtmeg.clean.brain import BrainPatterns
from rtmeg.clean.step import Hops, latest
from rtmeg.clean.survey import noise_floor
from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.operator import Factor, Operator, selector
from rtmeg.types import Indices, Matrix, Vector

_SAMPLES_PER_REFERENCE = 5
_GLIDE = 0.1  # of the window
# Slow interference can be learnt only together with drift. The slow part of the window gets the
# first of these weights that raises the drift-free copy's residual power by less than the factor.
_SLOW_WEIGHTS, _SLOW_COST = (1.0, 1e-2, 1e-4), 1.3
# The noise floor is checked on this many samples of this many sensors, once in a window. It may
# rise by the first factor where references are that much noisier, and by the second in any case.
_FLOOR_SAMPLES, _FLOOR_SENSORS = 256, 24
_NOISY_REFERENCES, _SOME_RISE, _GREAT_RISE = 2.0, 1.12, 2.5


def good_references(array: SensorArray, bads: tuple[str, ...], located: bool = False) -> Indices:
    references = array.picks("ref_meg", located=located, bads=bads)
    if not len(references):
        raise InputError(
            f"Gradiometry needs a good reference channel{' with a position' if located else ''}, "
            "and there is none. Name them in [sensors] references, or remove the step."
        )
    return references


class _Moments:
    """Means and centred products over the last `count` hops, for sensors followed by references."""

    def __init__(self, count: int, sensors: int, references: int) -> None:
        self._sensors, self._taken = sensors, 0
        self._counts = np.zeros(count)
        self._means = np.zeros((count, sensors + references))
        self._squares = np.zeros((count, sensors + references))
        self._products = np.zeros((count, sensors + references, references))

    @property
    def total(self) -> float:
        return float(self._counts.sum())

    def add(self, pieces: list[Matrix], rows: slice | Indices) -> None:
        """Take in these rows of a hop."""
        data = np.concatenate(pieces, axis=1)[rows]
        if not self._taken:
            self._shift = data[:, 0].copy()  # keeps the means precise in the Earth's field
        slot = self._taken % len(self._counts)
        data -= self._shift[:, None]
        self._taken += 1
        self._counts[slot], self._means[slot] = data.shape[1], data.mean(axis=1)
        data -= self._means[slot, :, None]
        self._squares[slot] = np.vecdot(data, data)
        self._products[slot] = data @ data[self._sensors :].T

    def result(self) -> tuple[Vector, Vector, Matrix]:
        """Each channel's mean, its variance, and its covariance with the references."""
        shares = self._counts / self.total
        mean = shares @ self._means
        spread = self._means - mean
        between = (spread.T * shares) @ spread[:, self._sensors :]
        variance = self._squares.sum(axis=0) / self.total + shares @ spread**2
        return mean + self._shift, variance, self._products.sum(axis=0) / self.total + between


class ReferenceRegression(AdaptiveStep):
    """Each sensor minus its least-squares fit on the references over the last `window` seconds.

    The fit has an intercept, so offsets go too. It is renewed every `hop` seconds and applied to
    the samples that follow, with no delay. With `steady`, drift neither misleads it nor makes its
    updates jump. With `protect`, it leaves what the references see of the brain.
    """

    def __init__(
        self, window: float = 5.0, hop: float = 0.1, steady: bool = True, protect: bool = True
    ) -> None:
        self.window, self.hop = window, min(hop, window)
        self.adaptive, self.protect = steady, protect

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._sensors, self._references = array.of_kind("mag", "grad"), array.of_kind("ref_meg")
        self._rows = selector(self._sensors)
        self._picks = np.concatenate([self._sensors, self._references])
        self._picked = selector(self._picks)
        self._hops = Hops(array, self.window, self.hop)
        self.memory, count = self._hops.window, self._hops.count
        check_window(len(self._picks), count * len(self._references), "gradiometry")
        self._fewest = _SAMPLES_PER_REFERENCE * (len(good_references(array, upstream.bads)) + 1)
        if self.memory < self._fewest:
            raise InputError(
                f"Regression on {len(self._references)} references needs a window of at least "
                f"{self._fewest / array.sfreq:.3g} s. Raise the gradiometry window."
            )
        self._given = self._steady = _Moments(count, len(self._sensors), len(self._references))
        if self.adaptive and not self.drift_free:
            self._steady = _Moments(count, len(self._sensors), len(self._references))
        self._copies = Hops(array, self.window, self.hop)
        self._recent: deque[list[Matrix]] = deque(maxlen=-(-_FLOOR_SAMPLES // self._hops.shortest))
        self._check_at = min(self.memory, array.samples(2.0))
        self._intercept = np.zeros((len(self._sensors), 1))
        self._brain = BrainPatterns.of(array) if self.protect else None
        self.warming = self.unsettled = True
        return super().bind(array, upstream)

    def rebuild(self, upstream: Operator) -> None:
        good_references(self.array, upstream.bads)
        usable = np.isin(self._picks, self.array.picks(*self.array.kinds, bads=upstream.bads))
        self._usable = np.flatnonzero(usable)
        self._good = np.flatnonzero(usable[len(self._sensors) :])
        self._good_sensors = np.flatnonzero(usable[: len(self._sensors)])
        if self._brain:
            self._brain.select(self._picks[usable], upstream)
        self._fit()

    def describe(self) -> str:
        return f"gradiometry: regression on {len(self._good)} references over {self.window:g} s"

    def learn(self, data: Matrix) -> None:
        self._hops.add(data)
        if self._steady is not self._given:
            self._copies.add(self.without_drift(data))

    def advance(self, sample: int) -> int:
        pieces, copies = self._hops.take_pieces(sample), self._copies.take_pieces(sample)
        if pieces:
            self._given.add(pieces, self._picked)
            if copies:
                self._steady.add(copies, self._picked)
            self._recent.append(copies or pieces)
            if self.unsettled:
                self._last = None  # the first fit takes effect at once
            with self.gliding(max(self._hops.shortest, round(_GLIDE * self.memory))):
                self._fit()
            if sample >= self._check_at and not self.warming:
                self._check_at = sample + self.memory
                self._check_floor(latest([*chain(*self._recent)], _FLOOR_SAMPLES))
        return self._hops.due

    def _fit(self) -> None:
        total, n = self._given.total, len(self._sensors)
        if total < self._fewest:
            return
        mean, _, products = self._given.result()
        if not np.isfinite(products).all():
            return
        weights = self._solve(products) if self._steady is self._given else self._steadied(products)
        references = self._references[self._good]
        self.factor = Factor(self._sensors, references, -weights, np.eye(len(references)), True)
        self._intercept = (mean[:n] - weights @ mean[n + self._good])[:, None]
        self.unsettled = False
        self.warming &= bool(total < min(self.memory, 4 * self._fewest))

    def _steadied(self, given: Matrix) -> Matrix:
        """Weights for the drift-free copy, which follow the slow waves too where that costs little."""
        _, variance, steady = self._steady.result()
        sensors, n = self._good_sensors, len(self._sensors)
        cross, among = (steady[np.ix_(rows, self._good)] for rows in (sensors, n + self._good))

        def residual(weights: Matrix) -> Vector:
            own = weights[sensors]
            return variance[sensors] + (own * (own @ among - 2 * cross)).sum(axis=1)

        best = self._solve(steady)
        allowed = _SLOW_COST * residual(best)
        for share in _SLOW_WEIGHTS:
            weights = self._solve(steady + share * (given - steady))
            if np.mean(residual(weights) <= allowed) >= 0.5:
                return weights
        return best

    def _solve(self, products: Matrix) -> Matrix:
        """The weights, (sensors, good references), for covariances with the references."""
        n, good = len(self._sensors), self._good
        scale = np.sqrt(products[n + good, good])
        scale[scale == 0] = 1.0
        power, mixes = np.linalg.eigh(products[np.ix_(n + good, good)] / np.outer(scale, scale))
        seen = power > 1e-13 * power[-1]
        # Mixes of the references that are uncorrelated and of unit power, and their fields.
        mixes = mixes[:, seen] / np.sqrt(power[seen]) / scale[:, None]
        patterns = products[:, good] @ mixes
        if self._brain:
            others = self._brain.without_brain(patterns[self._usable])
            patterns, mixes = patterns @ others, mixes @ others
        return patterns[:n] @ mixes.T

    def _check_floor(self, data: Matrix) -> None:
        """Warn if the references' own noise raises the sensors' floor."""
        sensors: Indices = self._sensors[self._good_sensors]
        sensors = sensors[:: -(-len(sensors) // _FLOOR_SENSORS) or 1]
        if data.shape[1] < _FLOOR_SAMPLES // 2 or not len(sensors):
            return
        before, after, references = (
            noise_floor(rows, self.array.sfreq, self.array.lowpass)
            for rows in (
                data[sensors],
                self.apply(data)[sensors],
                data[self._references[self._good]],
            )
        )
        limit = _SOME_RISE if references > _NOISY_REFERENCES * before else _GREAT_RISE
        if after > limit * before > 0:
            self.warn(
                f"Regression raises the sensors' noise floor {after / before:.1f} times, since it "
                "adds the references' own noise. Unless the interference is worse than that, "
                "remove the gradiometry step."
            )

    def apply(self, data: Matrix) -> Matrix:
        if self.factor is None:
            return data
        out = self._apply_factor(self.factor, data)
        out[self._rows] -= self._intercept
        return out
