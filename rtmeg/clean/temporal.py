"""The sliding temporal extension: remove from the internal part what it shares with the residual.

The two parts of a window intersect in time where their canonical correlations reach a limit
(Taulu and Simola 2006). Those depend only on the window's covariance, and removing them is a
spatial operator, so it applies to the following samples with no delay.
"""

from abc import abstractmethod
from collections import deque
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace

import numpy as np

from rtmeg.clean.adaptive import AdaptiveStep
from rtmeg.clean.step import NEVER, Hops
from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import all_opm
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Factor, Operator, selector
from rtmeg.types import Matrix

# An update is computed on a thread and takes effect this long (s) after its window ends.
_LAG = 0.1
# With fewer independent samples per channel, unrelated subspaces correlate fully by chance.
_SAMPLES_PER_CHANNEL = 1.5


@dataclass(frozen=True, eq=False)
class Split:
    """How the good channels divide into an internal part and a residual.

    `factor.right` gives the internal coordinates and `residual` the others, both from the
    channels `factor.cols`. Each should have well-conditioned rows.
    """

    factor: Factor
    residual: Matrix


def without_shared(split: Split, covariance: Matrix, correlation: float) -> Factor:
    """The split's factor, less what correlates with the residual under `covariance`."""
    internal, residual = split.factor.right, split.residual
    towards_internal = covariance @ internal.T
    shared = residual @ towards_internal
    prediction = np.linalg.solve(_loaded(residual @ covariance @ residual.T), shared)
    whitener = np.linalg.inv(np.linalg.cholesky(_loaded(internal @ towards_internal)))
    squared, directions = np.linalg.eigh(whitener @ (shared.T @ prediction) @ whitener.T)
    common = squared >= correlation**2
    if not common.any():
        return split.factor
    # Residual combinations of unit power, one for each waveform that the parts have in common.
    waveforms = prediction @ (whitener.T @ directions[:, common] / np.sqrt(squared[common]))
    return replace(split.factor, right=internal - (shared.T @ waveforms) @ (waveforms.T @ residual))


def _loaded(covariance: Matrix) -> Matrix:
    """Made definite at the level of rounding, since earlier steps may have lowered the rank."""
    return covariance + 1e-15 * np.trace(covariance) * np.eye(len(covariance))


class SplittingStep(AdaptiveStep):
    """A step that keeps the internal part of a `Split`, with the temporal extension if `window`."""

    head: Head

    def __init__(
        self, window: float | None, correlation: float, hop: float, steady: bool, protect: bool
    ) -> None:
        self.window, self.correlation, self.hop = window, correlation, hop
        self.adaptive, self.protect = bool(window) and steady, protect
        self._sums: deque[tuple[int, Matrix]] = deque()
        self._update: Future[Factor | None] | None = None
        self._effective = NEVER

    @abstractmethod
    def split(self, upstream: Operator) -> Split:
        """Divide the channels that are not among `upstream.bads`."""

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.sensors = array.picks("mag", "grad", located=True)
        super().bind(array, upstream)
        if self.window:
            self._prepare_window(self.window)
        return array

    def _prepare_window(self, window: float) -> None:
        array = self.array
        self._hops = hops = Hops(array, window, min(self.hop, window / 2))
        check_window(len(array), hops.shortest + hops.count * len(self.sensors), "temporal")
        independent = min(1.0, 2 * (array.lowpass or array.sfreq) / array.sfreq)
        self._fewest = _SAMPLES_PER_CHANNEL * len(self._split.factor.cols) / independent
        self.memory = hops.window
        if self.memory < self._fewest:
            raise InputError(
                f"A temporal window of {window:g} s has too few independent samples for "
                f"{len(self._split.factor.cols)} channels and would remove brain signal. Use at "
                f"least {np.ceil(10 * self._fewest / array.sfreq) / 10:g} s, and low-pass after it."
            )
        # A part-filled window is used only with a margin on top of that.
        self._fewest = min(self.memory, 2 * self._fewest)
        self._rows = selector(self.sensors)
        self._sums = deque(maxlen=hops.count)
        self._lag = min(array.samples(_LAG), hops.shortest)
        self._thread = ThreadPoolExecutor(1, "temporal")
        self.warming = True
        # As in MaxFilter, offsets that no filter removes go as one more shared waveform. That
        # suits SQUIDs only, which do not drift each on its own.
        self._as_given = not (self.offset_free or all_opm(array, self.sensors))

    def rebuild(self, upstream: Operator) -> None:
        split = self.split(upstream)
        if self.window and not len(split.residual):
            raise InputError(
                "The temporal step needs more good channels than the model has terms. "
                "Lower the orders, or remove its window."
            )
        if self._update:
            self._update.result()
        self._split, self._update, self._effective = split, None, NEVER
        self.factor = self.fixed = split.factor
        if self._sums:
            self._adopt(self._estimate())

    def learn(self, data: Matrix) -> None:
        if self.window:
            self._hops.add(data if self._as_given else self.without_drift(data))

    def advance(self, sample: int) -> int:
        if not self.window:
            return NEVER
        if self._update and sample >= self._effective:
            with self.gliding(self._hops.shortest):
                self._adopt(self._update.result())
            self._update, self._effective = None, NEVER
        due = self._hops.due
        data = self._hops.take(sample)
        if data is not None:
            self._update = self._thread.submit(self._add_hop, data)
            self._effective = max(due + self._lag, sample + 1)
        return min(self._effective, self._hops.due)

    def _adopt(self, factor: Factor | None) -> None:
        if factor:
            self.factor, self.warming = factor, False

    def _add_hop(self, data: Matrix) -> Factor | None:
        data = data[self._rows]
        with np.errstate(all="ignore"):
            product = data @ data.T
        if np.isfinite(product).all():
            self._sums.append((data.shape[1], product))
        return self._estimate()

    def _estimate(self) -> Factor | None:
        """The factor for the samples held, or None if they do not determine one."""
        if sum(count for count, _ in self._sums) < self._fewest:
            return None
        covariance = np.zeros_like(self._sums[0][1])
        for _, product in self._sums:
            covariance += product
        good = np.searchsorted(self.sensors, self._split.factor.cols)
        if len(good) < len(self.sensors):
            covariance = covariance[np.ix_(good, good)]
        try:
            factor = without_shared(self._split, covariance, self.correlation)
        except np.linalg.LinAlgError:
            return None
        return factor if np.isfinite(factor.right).all() else None

    def describe_window(self) -> str:
        return (
            f", temporal over {self.window:g} s at r ≥ {self.correlation:g}" if self.window else ""
        )
