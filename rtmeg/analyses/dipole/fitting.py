"""What the dipole fit and the dipole scan share: their results, and the judgement of them."""

from abc import abstractmethod
from collections.abc import Callable
from functools import partial
from math import hypot, inf, isnan, nan, sqrt

import numpy as np

from rtmeg.analyses.dipole import PLACE, STATISTICS, verdict
from rtmeg.analyses.dipole.noise import Probes, probes_of
from rtmeg.analyses.dipole.refine import dominant_component
from rtmeg.analyses.dipole.verdict import Dipole, Pair
from rtmeg.localize.inverse import BASELINE_KEYS, InverseAnalysis
from rtmeg.localize.sliding import slid
from rtmeg.stream.block import Flag, Result
from rtmeg.types import Json, Matrix, Vector

COLUMNS = (*PLACE, "volume", "share")
_KEYS = (*COLUMNS, *STATISTICS)
_Z_95 = 1.96
_PAIR_SECONDS = 0.05  # of the stream between two fits of a pair, at least
_CHECKPOINT_SECONDS = 0.5


class DipoleAnalysis(InverseAnalysis):
    """Gives a "dipole" result for each window, with flags that say why not to trust it."""

    name, columns = "dipole", COLUMNS
    assess = True  # whether noise is probed and doubtful dipoles are flagged
    pairs = False  # whether two sources are given as a "pair" result, besides the flag
    places: Callable[[Json], Json] | None = None  # gives the further columns for a row's position

    @abstractmethod
    def locate(self, pattern: Vector, power: float, probes: Matrix) -> Dipole:
        """The dipole for a unit pattern, which had that `power` amid the noise of `probes`."""

    @abstractmethod
    def locate_pair(self, pattern: Vector, enough: float) -> Pair:
        """Two dipoles for the pattern that `locate` has just had. A goodness of `enough` will do."""

    def steady(self, whitened: Matrix) -> Matrix:
        """The window from which the pattern is taken."""
        return whitened

    def start(self) -> None:
        """End a constructor with this. It compiles the kernels before the first sample."""
        self._stride = max(1, self.window // 2, self.hop)
        self._pair_stride = max(1, self.array.samples(_PAIR_SECONDS))
        self._pair_slot, self._paired = -1, False
        self._save_stride, self._saved_slot = max(1, self.array.samples(_CHECKPOINT_SECONDS)), -1
        self.memory += self._save_stride
        self.rebuild()
        ones = np.ones((self.rank, 8))
        self.fit(ones)
        self.locate_pair(np.ones(self.rank), -inf)
        Probes(self.rank, 1).add(ones, ones[0], 0)

    def rebuild(self) -> None:
        super().rebuild()
        self._probes = Probes(self.rank, self._stride)
        self._basis = (self._whitener * self.array.nominal_noise).astype(np.float32)
        self.checkpoint = {k: v for k, v in self.checkpoint.items() if k in BASELINE_KEYS}

    def restore(self, checkpoint: dict[str, Matrix]) -> None:
        super().restore(checkpoint)
        if "basis" in checkpoint and checkpoint["basis"].shape == self._basis.shape:
            # A whitener made anew, perhaps for a later operator, has axes of its own.
            left, _, right = np.linalg.svd(
                self._basis @ np.linalg.pinv(checkpoint["basis"].astype(float))
            )
            self.relearn(checkpoint, left @ right)

    def relearn(self, checkpoint: dict[str, Matrix], turn: Matrix) -> None:
        """Take up what was learnt in a whitened space that `turn` takes to the present one."""
        self._probes.restore(checkpoint, turn)

    def _keep(self, learnt: dict[str, Matrix]) -> None:
        """Add to the checkpoint what holds in this whitened space."""
        self.checkpoint = self.checkpoint | learnt | {"basis": self._basis}

    def analyse(self, window: Matrix, sample: int, flags: int) -> list[Result]:
        whole = self.whitened(window, sample)
        white = self.steady(whole)
        pattern, course = np.empty(self.rank), np.empty(white.shape[1])
        amplitude, share = dominant_component(white, pattern, course)
        if not 0 < amplitude < inf:
            return [
                Result(
                    "dipole",
                    sample,
                    self._placed(dict.fromkeys(_KEYS, nan)),
                    flags | Flag.FAILED.value,
                )
            ]
        if self.assess and not flags:
            self._probes.add(white, course, sample)
            if sample // self._save_stride != self._saved_slot:
                self._saved_slot = sample // self._save_stride
                self._keep(self._probes.state)
        power = amplitude * amplitude * len(course)
        if white is not whole:  # the moment is still that of the whole window
            course = pattern @ whole
            amplitude = sqrt(course @ course / len(course))
        dipole, values = self._measure(pattern, amplitude, share, power, self._probes.recent)
        if isnan(dipole.gof):
            return [Result("dipole", sample, values, flags | Flag.FAILED.value)]
        if not self.assess:
            return [Result("dipole", sample, values, flags)]
        values["conf_depth"] = _Z_95 * hypot(dipole.errors[0], len(course) * dipole.drawn)
        result = Result("dipole", sample, values, flags | verdict.doubts(dipole))
        if flags or not verdict.asks_for_two(dipole, self.rank):
            return [result]
        # Windows that follow each other closely share one verdict, which bounds the cost.
        slot, pair = sample // self._pair_stride, None
        if slot != self._pair_slot:
            pair = self.locate_pair(pattern, verdict.enough(dipole))
            self._pair_slot, self._paired = slot, verdict.are_two(dipole, pair)
        if self._paired:
            result.flags = verdict.TWO_SOURCES
            if pair and self.pairs:
                rows = [self._placed(row) for row in _rows(pair, amplitude)]
                return [result, Result("pair", sample, {"rows": rows})]
        return [result]

    def rehearsal(self, n_samples: int) -> Callable[[], list[Result]] | None:
        ending = (self.window - 1 - (self.position or 0)) % self.hop < n_samples
        return partial(self._rehearse, n_samples) if ending and self.active else None

    def _rehearse(self, n_samples: int) -> list[Result]:
        window = self.newest
        if self._cached.shape != (self.rank, self.window) or window.shape[1] < self.window:
            return []
        slid(self._cached, self.whitener, self._offset, window[:, -n_samples:], self.window)
        white = self.steady(self._cached)
        pattern, course = np.empty(self.rank), np.empty(self.window)
        amplitude, share = dominant_component(white, pattern, course)
        if not 0 < amplitude < inf:
            return []
        power = amplitude * amplitude * self.window
        dipole, values = self._measure(pattern, amplitude, share, power, self._probes.recent)
        return [Result("dipole", 0, values, verdict.doubts(dipole))]

    def fit(self, whitened: Matrix) -> Json:
        """The dipole for whitened samples, (rank, n); all NaN if they hold no pattern."""
        return self.fit_average(whitened, whitened[:, :0])[0]

    def fit_average(self, whitened: Matrix, quiet: Matrix) -> tuple[Json, int]:
        """The dipole for whitened samples of an average, and its flags.

        `quiet` are whitened samples of the same average with no response in them, such as those
        before the trigger. With fewer of them than of `whitened`, the noise is taken to be white.
        """
        pattern, course = np.empty(self.rank), np.empty(whitened.shape[1])
        amplitude, share = dominant_component(np.ascontiguousarray(whitened), pattern, course)
        if not 0 < amplitude < inf:
            return self._placed(dict.fromkeys(_KEYS, nan)), Flag.FAILED.value
        power = amplitude * amplitude * len(course)
        probes = probes_of(quiet if self.assess else quiet[:, :0], course)
        dipole, values = self._measure(pattern, amplitude, share, power, probes)
        if isnan(dipole.gof):
            return values, Flag.FAILED.value
        if not self.assess:
            return values, 0
        if verdict.asks_for_two(dipole, self.rank) and verdict.are_two(
            dipole, self.locate_pair(pattern, verdict.enough(dipole))
        ):
            return values, verdict.TWO_SOURCES
        return values, verdict.doubts(dipole)

    def _measure(
        self, pattern: Vector, amplitude: float, share: float, power: float, probes: Matrix
    ) -> tuple[Dipole, Json]:
        dipole = self.locate(pattern, power, probes)
        misfit, dof = max(1 - dipole.gof, 0.0), self.rank - dipole.moments
        if dipole.expected > 0:
            chi2 = (self.rank - 5) * misfit / dipole.expected
        else:  # nominal noise has no level to measure a misfit by
            chi2 = misfit * power if self.noise_known else nan
        (qx, qy, qz), (depth, long, trans, qlong, qtrans) = dipole.moment, dipole.errors
        numbers = (
            *dipole.position,
            *(amplitude * qx, amplitude * qy, amplitude * qz),
            *(dipole.gof, dipole.volume, share, chi2, dof),
            *(_Z_95 * depth, _Z_95 * long, _Z_95 * trans),
            *(_Z_95 * amplitude * qlong, _Z_95 * amplitude * qtrans),
        )
        return dipole, self._placed(dict(zip(_KEYS, numbers, strict=True)))

    def _placed(self, values: Json) -> Json:
        return values | self.places(values) if self.places else values


def _rows(pair: Pair, amplitude: float) -> list[Json]:
    return [
        {"rank": rank}
        | dict(zip(COLUMNS, (*position, *(amplitude * q for q in moment), pair.gof), strict=False))
        for rank, position, moment in zip((1, 2), pair.positions, pair.moments, strict=True)
    ]
