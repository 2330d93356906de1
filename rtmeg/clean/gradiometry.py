"""Cancelling interference with reference sensors: by subtraction, or by sliding regression."""

import numpy as np

from rtmeg.clean.step import Hops, Step
from rtmeg.errors import InputError, listing
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.operator import Factor, Operator, selector
from rtmeg.stream.products import apply_factor
from rtmeg.types import Indices, Matrix

_SAMPLES_PER_REFERENCE = 5
_SAME_SITE = 0.01  # references this close (m) are axes of one sensor


def _references(array: SensorArray, bads: tuple[str, ...], located: bool = False) -> Indices:
    references = array.picks("ref_meg", located=located, bads=bads)
    if not len(references):
        raise InputError(
            f"Gradiometry needs a good reference channel{' with a position' if located else ''}, "
            "and there is none. Name them in [sensors] references, or remove the step."
        )
    return references


class ReferenceSubtraction(Step):
    """Each magnetometer minus its nearest reference, taken along the sensor's own axis."""

    def rebuild(self, upstream: Operator) -> None:
        array = self.array
        sensors = array.picks("mag", located=True)
        if not len(sensors):
            raise InputError(
                "Subtraction needs magnetometers with positions: add [sensors] geometry."
            )
        references = _references(array, upstream.bads, located=True)
        # What each channel reads of a uniform field: its axis, or nothing for a gradiometer.
        axes, reference_axes = (
            coils.integrate(coils.normals)
            for coils in (coils_of(array, sensors), coils_of(array, references))
        )
        sites = array.head_loc[references, :3]
        weights = np.zeros((len(sensors), len(references)))
        unmatched = []
        for row, sensor in enumerate(sensors):
            found = _along(axes[row], array.head_loc[sensor, :3], sites, reference_axes)
            if found is None:
                unmatched.append(sensor)
            else:
                weights[row] = found
        if unmatched:
            raise InputError(
                f"No reference measures along the axis of {listing(array.named(unmatched))}. "
                'Use mode = "regression", or set [sensors] bias if the sensors are scalar.'
            )
        if not weights.any():
            raise InputError('These sensors are gradiometers already. Use mode = "regression".')
        self.factor = self.fixed = Factor(
            sensors, references, -weights, np.eye(len(references)), keep=True
        )

    def describe(self) -> str:
        assert self.factor
        return f"gradiometry: {len(self.factor.rows)} sensors minus their nearest references"


def _along(axis: Matrix, position: Matrix, sites: Matrix, axes: Matrix) -> Matrix | None:
    """Weights on the nearest reference site whose axes can stand for `axis`."""
    weights = np.zeros(len(sites))
    if np.linalg.norm(axis) < 1e-3:
        return weights
    order = np.argsort(np.linalg.norm(sites - position, axis=1), kind="stable")
    for nearest in order:
        if np.linalg.norm(axes[nearest] - axis) < 0.02:
            weights[nearest] = 1.0
            return weights
        site = np.flatnonzero(np.linalg.norm(sites - sites[nearest], axis=1) < _SAME_SITE)
        mix = np.linalg.lstsq(axes[site].T, axis, rcond=0.1)[0]
        if np.linalg.norm(mix @ axes[site] - axis) < 0.02:
            weights[site] = mix
            return weights
    return None


class ReferenceRegression(Step):
    """Each sensor minus its least-squares fit on the references over the last `window` seconds.

    The fit has an intercept, so offsets go too. It is renewed every `hop` seconds and applied to
    the samples that follow, with no delay.
    """

    def __init__(self, window: float = 5.0, hop: float = 0.1) -> None:
        self.window, self.hop = window, min(hop, window)

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._sensors, self._references = array.of_kind("mag", "grad"), array.of_kind("ref_meg")
        self._rows = selector(self._sensors)
        self._picks = np.concatenate([self._sensors, self._references])
        self._hops, self._taken = Hops(array, self.window, self.hop), 0
        self.memory, count = self._hops.window, self._hops.count
        check_window(len(self._picks), count * len(self._references), "gradiometry")
        self._fewest = _SAMPLES_PER_REFERENCE * (len(_references(array, upstream.bads)) + 1)
        if self.memory < self._fewest:
            raise InputError(
                f"Regression on {len(self._references)} references needs a window of at least "
                f"{self._fewest / array.sfreq:.3g} s. Raise the gradiometry window."
            )
        # Per hop: the sample count, the means, and the centred products with the references.
        self._counts = np.zeros(count)
        self._means = np.zeros((count, len(self._picks)))
        self._products = np.zeros((count, len(self._picks), len(self._references)))
        self._intercept = np.zeros((len(self._sensors), 1))
        self.warming = self.unsettled = True
        return super().bind(array, upstream)

    def rebuild(self, upstream: Operator) -> None:
        self._good = np.isin(self._references, _references(self.array, upstream.bads))
        self._fit()

    def describe(self) -> str:
        return f"gradiometry: regression on {self._good.sum()} references over {self.window:g} s"

    def learn(self, data: Matrix) -> None:
        self._hops.add(data)

    def advance(self, sample: int) -> int:
        data = self._hops.take(sample)
        if data is not None:
            slot, data = self._taken % len(self._counts), data[self._picks]
            if not self._taken:
                self._shift = data[:, 0].copy()  # keeps the means precise in the Earth's field
            self._taken += 1
            data -= self._shift[:, None]
            self._counts[slot], self._means[slot] = data.shape[1], data.mean(axis=1)
            data -= self._means[slot, :, None]
            self._products[slot] = data @ data[len(self._sensors) :].T
            self._fit()
        return self._hops.due

    def _fit(self) -> None:
        total, n = self._counts.sum(), len(self._sensors)
        if total < self._fewest:
            return
        mean = self._counts @ self._means / total
        spread = self._means - mean
        products = self._products.sum(axis=0) + (spread.T * self._counts) @ spread[:, n:]
        if not np.isfinite(products).all():
            return
        good = np.flatnonzero(self._good)
        scale = np.sqrt(products[n + good, good])
        scale[scale == 0] = 1.0
        correlation = products[np.ix_(n + good, good)] / np.outer(scale, scale)
        # Solved rather than inverted: an explicit inverse lets rounding through at 1 nT.
        weights = (
            np.linalg.lstsq(correlation, (products[:n, good] / scale).T, rcond=1e-13)[0].T / scale
        )
        self.factor = Factor(
            self._sensors, self._references[good], -weights, np.eye(len(good)), keep=True
        )
        mean += self._shift
        self._intercept = (mean[:n] - weights @ mean[n + good])[:, None]
        self.unsettled = False
        self.warming &= bool(total < min(self.memory, 4 * self._fewest))

    def transform(self, data: Matrix) -> Matrix:
        if self.factor is None:
            return data
        out = apply_factor(self.factor, data)
        out[self._rows] -= self._intercept
        return out
