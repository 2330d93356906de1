"""The sliding temporal extension: remove from the internal part what it shares with the residual.

The two parts of a window intersect in time where their canonical correlations reach a limit
(Taulu and Simola 2006). Those depend only on the window's covariance, and removing them is a
spatial operator, so it applies to the following samples with no delay.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass, replace
from typing import Annotated

import numpy as np
from pydantic import Field

from rtmeg.clean.adaptive import AdaptiveStep
from rtmeg.clean.brain import BrainPatterns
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
# No artefact fills this share of the internal part.
_MOST_SHARED = 0.6
_NO_RESIDUAL = (
    "The temporal step would remove nearly everything, and is left out while that lasts. The data "
    "were probably Maxwell-filtered or low-passed before. Remove the step's window."
)

# What the temporal step takes from the good channels: patterns (channels, n) times the waveforms
# that these weights (n, channels) give.
Shared = tuple[Matrix, Matrix]
Correlation = Annotated[float, Field(gt=0, le=1)]


@dataclass(frozen=True, eq=False)
class Split:
    """How the good channels divide into an internal part and a residual.

    `factor.right` gives the internal coordinates and `residual` the others, both from the
    channels `factor.cols`. Each should have well-conditioned rows.
    """

    factor: Factor
    residual: Matrix


def shared_waveforms(split: Split, covariance: Matrix, correlation: float) -> Matrix:
    """Weights on the channels, (waveforms, channels), for what the two parts have in common.

    They combine the residual only, and the waveforms are uncorrelated and of unit power.
    """
    internal, residual = split.factor.right, split.residual
    towards_internal = covariance @ internal.T
    shared = residual @ towards_internal
    prediction = np.linalg.solve(_loaded(residual @ covariance @ residual.T), shared)
    whitener = np.linalg.inv(np.linalg.cholesky(_loaded(internal @ towards_internal)))
    squared, directions = np.linalg.eigh(whitener @ (shared.T @ prediction) @ whitener.T)
    common = squared >= correlation**2
    mixes = prediction @ (whitener.T @ directions[:, common] / np.sqrt(squared[common]))
    return mixes.T @ residual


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
        self._update: Future[Shared | None] | None = None
        self._shared: Shared | None = None
        self._effective = NEVER
        self._filtered_before = False

    @abstractmethod
    def split(self, upstream: Operator) -> Split:
        """Divide the channels that are not among `upstream.bads`."""

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.sensors = array.picks("mag", "grad", located=True)
        self._brain = BrainPatterns.of(array, self.head) if self.window and self.protect else None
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
        self.fixed, self._shared = split.factor, None
        self.factor = self._spatial = self.spatial()
        if self._brain:
            # The room's field correlates a little with any waveform, and would swamp its pattern.
            not_external = np.vstack([split.factor.right, split.residual])
            self._brain.select(split.factor.cols, upstream, not_external)
        if self._sums:
            self._adopt(self._estimate(self.present_split()))

    def spatial(self) -> Factor:
        """The factor without the temporal step, for the new `_split`."""
        return self._split.factor

    def present_split(self) -> Callable[[], Split]:
        """Gives the split that holds now. It is called later, on another thread."""
        return lambda: self._split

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
            self._update = self._thread.submit(self._add_hop, data, self.present_split())
            self._effective = max(due + self._lag, sample + 1)
        return min(self._effective, self._hops.due)

    def _adopt(self, shared: Shared | None) -> None:
        if shared:
            self._shared, self.warming = shared, False
            self.factor = self._without_shared(self._spatial)
        if self._filtered_before:
            self.warn(_NO_RESIDUAL)

    def _without_shared(self, factor: Factor) -> Factor:
        if not (self._shared and len(self._shared[1])):
            return factor
        patterns, waveforms = self._shared
        return replace(factor, right=factor.right - (factor.right @ patterns) @ waveforms)

    def _add_hop(self, data: Matrix, split: Callable[[], Split]) -> Shared | None:
        data = data[self._rows]
        with np.errstate(all="ignore"):
            product = data @ data.T
        if np.isfinite(product).all():
            self._sums.append((data.shape[1], product))
        return self._estimate(split)

    def _estimate(self, split: Callable[[], Split]) -> Shared | None:
        """What is shared in the samples held, or None if they do not determine it."""
        total = sum(count for count, _ in self._sums)
        if total < self._fewest:
            return None
        covariance = np.zeros_like(self._sums[0][1])
        for _, product in self._sums:
            covariance += product
        covariance /= total
        factor = self._split.factor
        good = np.searchsorted(self.sensors, factor.cols)
        if len(good) < len(self.sensors):
            covariance = covariance[np.ix_(good, good)]
        try:
            waveforms = self._removable(split(), covariance)
        except np.linalg.LinAlgError:
            return None
        patterns = covariance @ waveforms.T
        return (patterns, waveforms) if np.isfinite(patterns).all() else None

    def _removable(self, split: Split, covariance: Matrix) -> Matrix:
        """The shared waveforms, less those that `protect` takes for the brain's."""
        waveforms = shared_waveforms(split, covariance, self.correlation)
        if not (self.protect and len(waveforms)):
            return waveforms
        self._filtered_before = len(waveforms) > _MOST_SHARED * len(self._split.factor.right)
        if self._filtered_before:
            return waveforms[:0]
        if self._brain is None:
            return waveforms
        return self._brain.without_brain(covariance @ waveforms.T).T @ waveforms

    def describe_window(self) -> str:
        return (
            f", temporal over {self.window:g} s at r ≥ {self.correlation:g}" if self.window else ""
        )
