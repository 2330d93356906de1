"""The sliding temporal extension: remove from the internal part what it shares with the residual.

The two parts of a window intersect in time where their canonical correlations reach a limit
(Taulu and Simola 2006). Those depend only on the window's covariance, and removing them is a
spatial operator, so it applies to the following samples with no delay.
"""

from abc import abstractmethod
from collections import deque
from collections.abc import Callable
from dataclasses import replace
from typing import TYPE_CHECKING

import numpy as np
from pydantic import Field

from rtmeg.clean.adaptive import AdaptiveStep, PowerGain
from rtmeg.clean.brain import BrainPatterns
from rtmeg.clean.extended import Extended, source_of
from rtmeg.clean.step import NEVER, Hops, Safeguard, StepSettings
from rtmeg.errors import InputError
from rtmeg.limits import check_window
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.coils import all_opm
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Factor, Operator, selector
from rtmeg.settings import PositiveSeconds
from rtmeg.stream.sliced import Job, Sliced
from rtmeg.types import Json, Matrix

if TYPE_CHECKING:  # it needs SciPy, which a process that only reads settings does without
    from rtmeg.clean.intersection import Product, Split

# An update is computed in the pauses, and takes effect this long (s) after its window ends.
_LAG = 0.1
# With fewer independent samples per channel, unrelated subspaces correlate fully by chance.
_SAMPLES_PER_CHANNEL = 1.5
# No artefact fills this share of the internal part.
_MOST_SHARED = 0.6
_NO_RESIDUAL = (
    "The temporal step would remove nearly everything, and is left out while that lasts. The data "
    "were probably Maxwell-filtered or low-passed before. Remove the step's window."
)
_HARMFUL = 2.0  # times the power that is left without the temporal step
_AMPLIFIES_DRIFT = (
    "The temporal step amplifies offsets and drift, and leaves {:.1f} times the power that "
    "there would be without it. Add a filter step with highpass = 1, or remove the window."
)

# What the temporal step takes from the good channels: patterns (channels, n) times the waveforms
# that these weights (n, channels) give.
Shared = tuple[Matrix, Matrix]


class SplittingStep(AdaptiveStep):
    """A step that keeps the internal part of a `Split`, with the temporal extension if `window`."""

    head: Head

    def __init__(
        self, window: float | None, correlation: float, hop: float, steady: bool, protect: bool
    ) -> None:
        self.window, self.correlation, self.hop = window, correlation, hop
        self.adaptive, self.protect = bool(window) and steady, protect
        self._sums: deque[tuple[int, Matrix]] = deque()
        self._update: Job[Shared | None] | None = None
        self._shared: Shared | None = None
        self._effective = NEVER
        self._filtered_before = False
        self._gain: PowerGain | None = None

    @abstractmethod
    def split(self, upstream: Operator) -> "Split":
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
        self._product = self._new_product()
        self.warming = True
        # As in MaxFilter, offsets that no filter removes go as one more shared waveform. That
        # suits SQUIDs only, which do not drift each on its own.
        self._as_given = not (self.offset_free or all_opm(array, self.sensors))
        # Weights that were learnt without drift take no care of it, and yet are applied to it.
        if self._drifting and not self._as_given:
            self._gain = PowerGain(array, hops.count)

    def _new_product(self) -> "Product":
        from rtmeg.clean.intersection import Product

        return Product(self._rows, len(self.sensors))

    def rebuild(self, upstream: Operator) -> None:
        split = self.split(upstream)
        if self.window and not split.has_residual:
            raise InputError(
                "The temporal step needs more good channels than the model has terms. "
                "Lower the orders, or remove its window."
            )
        if self._update:
            self._update.result()
        self._split, self._update, self._effective = split, None, NEVER
        self.fixed, self._shared = split.factor, None
        if self._gain:
            self._gain.restart()
        self.factor = self._spatial = self.spatial()
        if self._brain:
            # The room's field correlates a little with any waveform, and would swamp its pattern.
            residual = split.residual(np.eye(len(split.model)))
            not_external = np.vstack([split.factor.right, residual])
            self._brain.select(split.factor.cols, upstream, not_external)
        if self._sums:
            self._adopt(Job(self._estimate(self.present_split())).result())

    def spatial(self) -> Factor:
        """The factor without the temporal step, for the new `_split`."""
        return self._split.factor

    def present_split(self) -> Callable[[], "Split"]:
        """Gives the split that holds now, though it is called later."""
        return lambda: self._split

    def learn(self, data: Matrix) -> None:
        if self.window:
            self._product.add(data if self._as_given else self.without_drift(data))

    def transform(self, data: Matrix) -> Matrix:
        out = super().transform(data)
        if self._gain and not self.warming:
            self._gain.add(self._spatial, data, out)
        return out

    def restart(self) -> None:
        super().restart()
        if self._gain:
            self._gain.restart()

    @property
    def busy(self) -> bool:
        return bool(self.window and (self._updating or self._product.has_set))

    @property
    def _updating(self) -> Job[Shared | None] | None:
        return self._update if self._update and not self._update.done else None

    def work(self) -> None:
        if update := self._updating:
            update.work()
        else:
            self._product.fold()

    def advance(self, sample: int) -> int:
        if not self.window:
            return NEVER
        if self._update and sample >= self._effective:
            with self.gliding(self._hops.shortest):
                self._adopt(self._update.result())
            self._update, self._effective = None, NEVER
        due = self._hops.due
        if self._hops.ended(sample) and self._product.count:
            self._update = Job(self._add_hop(self._product, self.present_split()))
            self._product = self._new_product()
            self._effective = max(due + self._lag, sample + 1)
            if self._gain and (gain := self._gain.end_hop()) > _HARMFUL:
                self.warn(_AMPLIFIES_DRIFT.format(gain))
                self._gain = None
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

    def _add_hop(self, product: "Product", split: Callable[[], "Split"]) -> Sliced[Shared | None]:
        triangle = yield from product.triangle()
        if np.isfinite(triangle.diagonal()).all():
            self._sums.append((product.count, triangle))
        return (yield from self._estimate(split))

    def _estimate(self, split_of: Callable[[], "Split"]) -> Sliced[Shared | None]:
        """What is shared in the samples held, or None if they do not determine it."""
        total = sum(count for count, _ in self._sums)
        if total < self._fewest:
            return None
        triangle = np.zeros_like(self._sums[0][1])
        for _, product in self._sums:
            triangle += product
        triangle /= total
        covariance = triangle + triangle.T
        np.fill_diagonal(covariance, triangle.diagonal())
        good = np.searchsorted(self.sensors, self._split.factor.cols)
        if len(good) < len(self.sensors):
            covariance = covariance[good].take(good, axis=1)
        yield
        try:
            split = split_of()
            yield
            waveforms = yield from split.shared_waveforms(covariance, self.correlation)
            yield
            waveforms = self._removable(waveforms, covariance)
        except np.linalg.LinAlgError:
            return None
        patterns = covariance @ waveforms.T
        return (patterns, waveforms) if np.isfinite(patterns).all() else None

    def _removable(self, waveforms: Matrix, covariance: Matrix) -> Matrix:
        """The shared waveforms, less those that `protect` takes for the brain's."""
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


class SplittingSettings(StepSettings):
    """The keys that the splitting steps share. Each states the first three in its own way."""

    step: str
    int_order: int
    ext_order: int
    window: PositiveSeconds | None = None
    """Setting this switches on the temporal extension, which learns from this much of the past.
    Unit: s."""
    hop: PositiveSeconds = 0.5
    """The time between updates of the temporal extension. Unit: s."""
    correlation: float = Field(default=0.98, gt=0, le=1)
    """The temporal extension removes what correlates at least this strongly between the internal
    terms and the rest."""
    steady: Safeguard = True
    """Whether the step learns from a drift-free copy and updates without a jump. If false, it
    learns from the samples as they come."""
    protect: Safeguard = True
    """Whether anything that has the pattern of a source in the brain is left in the data."""
    extended: Extended | None = None
    """With this, the step also removes [the room's own
    patterns](docs/cleaning.md#the-rooms-own-patterns). They are learnt from `[start, stop]` in
    seconds of the stream, or from the FIF recording that is named."""

    @property
    def arguments(self) -> Json:
        return super().arguments | {"extended": source_of(self.extended)}
