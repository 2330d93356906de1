"""What every inverse shares: whitened windows, and the weights that whiten its lead fields."""

from abc import abstractmethod
from collections.abc import Sequence
from functools import cached_property
from math import ceil, inf

import numpy as np

from rtmeg.errors import InputError
from rtmeg.localize.baseline import Baseline, RobustBaseline
from rtmeg.localize.prefilter import Prefilter
from rtmeg.localize.sliding import slid
from rtmeg.localize.whitening import (
    SAMPLES_PER_DIMENSION,
    Covariance,
    Shaping,
    independent_share,
    make_whitener,
    rewhitener,
    without_turn,
)
from rtmeg.physics.motion import FieldTransfer
from rtmeg.sensors.array import Projector, SensorArray
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.sensors.pose import Pose, apart, compensated, own_pose
from rtmeg.stream.analysis import WindowedAnalysis
from rtmeg.stream.block import OPERATOR, Block, Event, Result
from rtmeg.types import Indices, Matrix, Vector

# A few seconds of baseline leave the smallest eigenvalues too small.
_BASELINE_LOADING = 0.1
_FAR = 0.008  # m that the head may move before what was prepared for its pose is renewed
_TRANSFER_ERROR = 0.1
# Compensation drops terms as the head moves, while the window's older samples still hold them. So
# a direction that has faded to this share of its noise is not boosted back.
_FADED = 0.05
BASELINE_KEYS = ("mean", "covariance", "bads", "samples")  # of the checkpoint


class InverseAnalysis(WindowedAnalysis):
    """A windowed analysis in whitened space.

    Noise comes from `baseline` (stream seconds; results begin after it), from `noise_cov`, or
    else is nominal. Subclasses call `rebuild()` at the end of their constructor.

    They make their lead fields once, for the array's own pose. `lead_weights` take those to the
    tracked pose, through the cleaning, and into whitened space. `sensor_weights` leave out the
    first of these, for fields that do not move with the head.
    """

    name = "inverse"
    robust = False  # whether the baseline may hold impulses
    learn_noise = False  # whether a subclass shapes the whitener by what it learns
    shrink = True  # whether a baseline with too few independent samples is made up for

    def __init__(
        self,
        array: SensorArray,
        picks: Indices,
        window: float,
        hop: float,
        baseline: Sequence[float] | None,
        noise_cov: Covariance | None,
        operator: Operator | None,
    ) -> None:
        super().__init__(array, array.samples(window), array.samples(hop), picks, operator)
        self.noise_cov = noise_cov
        self.rank = len(picks)
        self._built_for = self._weighted_for = self._prepared_for = self.operator
        self._held_pose: Pose | None = None
        self._observed_pose, self._doubted = self.operator.pose, False
        self._baseline: Baseline | None = None
        self._span = baseline
        self._cached, self._cached_stop = np.zeros((0, 0)), 0
        self._prefilter: Prefilter | None = None
        self._last_corrected: tuple[Matrix, Matrix | None]

    def filter_with(self, prefilter: Prefilter) -> None:
        """Filter the stream before its windows and its baseline are taken."""
        self._prefilter = prefilter
        self.memory += prefilter.memory

    def process(self, block: Block, skip_before: int = 0) -> list[Result]:
        if not self._prefilter:
            return super().process(block, skip_before)
        results = []
        for piece in self._prefilter(block):
            results += super().process(piece, skip_before)
        return results

    @abstractmethod
    def prepare(self) -> None:
        """Precompute for new `lead_weights`: the whitener or the bad channels have changed."""

    def adapt(self) -> None:
        """Follow new `lead_weights` after an adaptive cleaning step has updated itself."""

    def rebuild(self) -> None:
        """Make `whitener` (rank, picks) and `lead_weights` (rank, all channels), and `prepare`."""
        self._whitener = self._make_whitener()
        self.rank = len(self._whitener)
        self._built_for = self._prepared_for = self.operator
        self._corrected_for: tuple[Factor, ...] | None = None
        if not self.active and not self._baseline and self._span:
            self.whitener = self._whitener[:, self.picks]
            start, stop = (round(seconds * self.array.sfreq) for seconds in self._span)
            self._baseline = self.new_baseline(start, stop)
        self.reshape(None)

    def reshape(self, shaping: Shaping | None) -> None:
        """Follow the whitener with a matrix, and `prepare`."""
        self._shape(shaping)
        self.prepare()

    def _shape(self, shaping: Shaping | None) -> None:
        self._shaping = shaping
        whitener = shaping.forth @ self._whitener if shaping else self._whitener
        self.whitener = np.ascontiguousarray(whitener[:, self.picks])
        # From the space that `prepare` saw to the present one.
        self.correction: Matrix | None = None
        mean = self.checkpoint.get("mean")
        self._offset = np.zeros(self.rank) if mean is None else self.whitener @ mean
        self._weighted_for = self._built_for
        self._weigh(self._prepared_for.pull(whitener), self._prepared_for)
        self.restart()

    def head_centre(self) -> Vector:
        """A point amid the sources."""
        head: Head = getattr(self, "head", None) or Head.fit(self.array)
        return head.origin

    @cached_property
    def _transfer(self) -> FieldTransfer | None:
        """None for electrodes alone, which move with the head."""
        picks = np.intersect1d(self.picks, self.array.picks("mag", "grad", located=True))
        return FieldTransfer(self.array, picks, self.head_centre()) if len(picks) else None

    def _weigh(self, weights: Matrix, operator: Operator) -> None:
        self.sensor_weights, self.lead_weights = weights, self._posed(weights, operator)

    def _posed(self, weights: Matrix, operator: Operator) -> Matrix:
        pose = self._held_pose or operator.pose
        return self._transfer.pull(weights, pose) if pose and self._transfer else weights

    def hold_pose(self, pose: Pose) -> None:
        """Answer for this pose and not the present one, as for an average over a moving head."""
        if pose != self._held_pose and not compensated(self.array):
            self._held_pose = pose
            self.follow_operator()
            self._weigh(self.sensor_weights, self.operator)
            self.adapt()

    def _follow_head(self, sample: int) -> list[Result]:
        """`prepare` again after a long way, keeping the whitened space and all that was learnt."""
        pose, before = self.operator.pose, self._prepared_for.pose or own_pose(self.array)
        if not (pose and self._transfer) or apart(pose, before) < _FAR:
            return []
        self._prepared_for = self.operator
        self.reshape(self._shaping)
        if self._doubted or (error := self._transfer.error(pose)) < _TRANSFER_ERROR:
            return []
        self._doubted = True
        advice = (
            f"The head has moved {1e3 * apart(pose, own_pose(self.array)):.0f} mm, and these "
            f"sensors are too sparse for the {self.name} to follow it that far: the fields of "
            f"shallow sources may be {error:.0%} off. Bring the head back to its first pose."
        )
        return [Result.of_event(Event(sample, "warning", advice, source=self.name))]

    def _make_whitener(self) -> Matrix:
        array, given = self.array, self.noise_cov
        excluded = {*self.operator.bads, *(given.bads if given else ())}
        excluded.update(array.named(self.checkpoint.get("bads", ())))
        self.good = good = self.picks[[name not in excluded for name in array.named(self.picks)]]
        projectors = [*array.projectors, *(given.projectors if given else ())]
        if electrodes := [array.names[i] for i in good if array.kinds[i] == "eeg"]:
            # The average reference, so that the one used in recording does not matter.
            projectors.append(Projector(electrodes, [[1.0] * len(electrodes)], active=False))
        if "covariance" in self.checkpoint:
            covariance = np.zeros((len(array), len(array)))
            covariance[np.ix_(self.picks, self.picks)] = self.checkpoint["covariance"]
            samples = float(self.checkpoint.get("samples", inf)) if self.shrink else inf
            return make_whitener(
                array, good, self.operator, covariance, projectors, _BASELINE_LOADING, samples
            )
        if given:
            # Cleaning a covariance that is clean already changes nothing.
            cleaned = self.operator.apply(self.operator.apply(given.over(array, good)).T)
            return make_whitener(array, good, self.operator, cleaned, projectors)
        return make_whitener(array, good, self.operator, None, projectors)

    def new_baseline(self, start: int, stop: int) -> Baseline:
        fewest = ceil(SAMPLES_PER_DIMENSION * self.rank)
        if stop - start < fewest:
            raise InputError(
                f"The {self.name} baseline holds {max(0, stop - start)} samples, too few to "
                f"measure noise in {self.rank} dimensions. Make it at least "
                f"{ceil(100 * fewest / self.array.sfreq) / 100:g} s long."
            )
        span = self.picks, start, stop, max(fewest, (stop - start) // 4)
        return RobustBaseline(*span, self.whitener) if self.robust else Baseline(*span)

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        self.checkpoint, self._baseline = checkpoint, None
        self.rebuild()

    def lasting(self) -> dict[str, Matrix]:
        """The baseline. What subclasses learn lies in this instance's own whitened space."""
        return {key: self.checkpoint[key] for key in BASELINE_KEYS if key in self.checkpoint}

    @property
    def active(self) -> bool:
        return not self._span or "covariance" in self.checkpoint

    @property
    def noise_known(self) -> bool:
        """Whether whitened samples are in units of measured noise."""
        return "covariance" in self.checkpoint or self.noise_cov is not None

    def observe(self, block: Block) -> list[Result]:
        try:
            results = self._follow(block)
            if self.operator.pose != self._observed_pose:
                self._observed_pose = self.operator.pose
                results += self._follow_head(block.start)
            return results
        except (InputError, np.linalg.LinAlgError) as error:
            return [Result.of_event(Event(block.start, "fault", str(error), source=self.name))]

    def _follow(self, block: Block) -> list[Result]:
        if self.operator.bads != self._built_for.bads:
            self._built_for = self.operator
            self.rebuild()
        for event in block.events:
            if event.kind == "baseline" and event.source == OPERATOR:
                self._baseline = self.new_baseline(event.sample, event.sample + event.length)
        baseline = self._baseline
        if baseline is None or not baseline.add(block):
            return []
        mean, covariance = baseline.result()
        bads = np.flatnonzero([name in self.operator.bads for name in self.array.names])
        earlier, self._baseline = self.checkpoint, None
        self.checkpoint = {"mean": mean, "covariance": covariance, "bads": bads}
        self.checkpoint["samples"] = np.array(baseline.count * independent_share(self.array))
        try:
            self.rebuild()
        except (InputError, np.linalg.LinAlgError):
            self.checkpoint = earlier
            if not self.active:
                self._baseline = self.new_baseline(block.stop, block.stop + baseline.count)
            raise
        note = f"noise measured on {baseline.count} samples, rank {self.rank}"
        length = baseline.stop - baseline.start
        events = [Event(baseline.start, "baseline", note, length, self.name)]
        needed = SAMPLES_PER_DIMENSION * self.rank / independent_share(self.array)
        if baseline.count < needed and not self.shrink:
            advice = (
                f"The {self.name} baseline is too short to measure noise behind this low-pass, so "
                f"its results are unreliable. Make it {needed / self.array.sfreq:.2g} s long, or set "
                "shrink = true."
            )
            events.append(Event(baseline.start, "warning", advice, source=self.name))
        return [Result.of_event(event) for event in events]

    def restart(self) -> None:
        self._cached_stop = 0

    def follow_operator(self) -> None:
        """Bring `whitener` and `lead_weights` up to date with adaptive cleaning and the pose."""
        if self.operator is self._weighted_for:
            return
        earlier, self._weighted_for = self._weighted_for, self.operator
        if self.operator.factors == earlier.factors == self._prepared_for.factors:
            self._weigh(self.sensor_weights, self.operator)
            self.adapt()
            return
        weights, correction = self._corrected(self.operator)
        if correction is not None:
            self.correction = correction
            self.whitener = correction @ self._whitener[:, self.picks]
            if self._shaping:
                correction = self._shaping.forth @ correction
                self.correction = correction @ self._shaping.back
                self.whitener = self._shaping.forth @ self.whitener
            weights = correction @ weights
            self.restart()
        self._weigh(weights, self.operator)
        self.adapt()

    def expect(self, operator: Operator) -> None:
        # It must not follow the present operator for that: when `adapt` is called can matter.
        followed = self.operator is self._weighted_for and operator.bads == self._built_for.bads
        if followed and operator.factors != self.operator.factors:
            self._corrected(operator)

    def _corrected(self, operator: Operator) -> tuple[Matrix, Matrix | None]:
        """The first whitener's weights through `operator`, and what makes its noise white again."""
        if operator.factors != self._corrected_for:
            weights, correction = operator.pull(self._whitener), None
            if not self.noise_known:
                # An adaptive step trades the interference for noise in the same pattern. A baseline
                # measures that; nominal noise must be taken through the new operator.
                least = _FADED if compensated(self.array) else None
                correction = rewhitener(weights * self.array.nominal_noise, least)
                if self.learn_noise or self.shrink:
                    # What is learnt or prepared outlasts the correction, which therefore must not
                    # turn the space: a triangular one does, by an amount that depends on an
                    # arbitrary basis. Runs that were stored before either setting keep theirs.
                    correction = without_turn(correction)
            self._corrected_for, self._last_corrected = operator.factors, (weights, correction)
        return self._last_corrected

    def whitened(self, window: Matrix, sample: int) -> Matrix:
        """The window whitened, (rank, n), with `lead_weights` brought up to date. Read-only."""
        self.follow_operator()
        n = window.shape[1]
        new = min(n, sample + 1 - self._cached_stop)
        if not new and n == self._cached.shape[1]:
            return self._cached
        white = slid(self._cached, self.whitener, self._offset, window[:, n - new :], n)
        self._cached, self._cached_stop = white, sample + 1
        return white

    def describe_noise(self) -> str:
        noise = "noise from its covariance file" if self.noise_cov else "nominal noise"
        if self._span:
            noise = f"noise from {self._span[0]:g} to {self._span[1]:g} s"
        return f"{self._prefilter.label}, {noise}" if self._prefilter else noise
