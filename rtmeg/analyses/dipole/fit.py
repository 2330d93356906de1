"""The single-dipole fit: a grid scan for the start, then refinement."""

from collections.abc import Sequence
from math import inf, pi, sqrt
from typing import Literal

import numpy as np
from numpy.typing import ArrayLike

from rtmeg.analyses.dipole import refine
from rtmeg.analyses.dipole.axes import cross
from rtmeg.analyses.dipole.background import Background, Learnt
from rtmeg.analyses.dipole.fields import at_start, layers
from rtmeg.analyses.dipole.fitting import DipoleAnalysis
from rtmeg.analyses.dipole.lbfgs import lbfgs
from rtmeg.analyses.dipole.pair import refine_pair
from rtmeg.analyses.dipole.spread import sandwich, share_in
from rtmeg.analyses.dipole.trends import TERMS
from rtmeg.analyses.dipole.verdict import CHI2_95, TOLERATED, Dipole, Pair
from rtmeg.errors import InputError
from rtmeg.localize.grid import GridScan, scan_of, sphere_grid
from rtmeg.localize.skull import Skull
from rtmeg.localize.whitening import Covariance, Shaping, independent_share
from rtmeg.physics.multipoles import multipole_basis
from rtmeg.physics.sphere import lead_field, tangents
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Operator
from rtmeg.stream.block import Block, Result
from rtmeg.stream.sliced import Job, Sliced
from rtmeg.types import Matrix, Vector

_GRID_STEPS = 7.2  # per radius: about 1,500 points
_LET_THROUGH = 1e-3
_KEPT_STARTS = 16
_RENEWAL_SECONDS = 0.2  # from its last window until learnt noise is used: time to prepare for it
_NOTHING = np.empty((0, 0))
_SPLIT = 0.015  # m
# A faint axis, down to this share of the strongest, is fitted if it leaves this share of the misfit.
_FAINTEST, _FAINT_LEAVES = 0.02, 0.6
_CLEAR_FIT = 0.85  # a goodness; with less, more is amiss than a faint axis can explain
_SELDOM = 3.8  # standard deviations of the squared error above its mean: about 99 %

_Prepared = tuple[GridScan, Matrix]  # the scan, and rows for the room's fields
# The noise, its shaping, the operator and held pose that were prepared for, and what was prepared.
_Renewed = tuple[Learnt, Shaping | None, object, _Prepared | None]


class DipoleFit(DipoleAnalysis):
    """Fits one current dipole in a sphere to each window's dominant pattern.

    `window` and `hop` are in seconds, 0 meaning one sample. Pass the cleaning's `operator` when
    calling it on arrays that were cleaned. The moment is the RMS over the window. With
    `learn_noise`, and until noise is measured, the fit is weighted by the stream's own background.
    A `skull`, tabled for this array and the head's origin, takes the sphere's place.
    """

    def __init__(
        self,
        array: SensorArray,
        head: Head | None = None,
        window: float = 0.1,
        hop: float = 0.05,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        optimizer: Literal["gauss_newton", "lbfgs"] = "gauss_newton",
        operator: Operator | None = None,
        learn_noise: bool = False,
        skull: Skull | None = None,
    ) -> None:
        self.head = head or Head.fit(array)
        picks = array.picks("mag", "grad", located=True)
        if not len(picks):
            raise InputError(
                "The dipole fit needs MEG channels with positions: add [sensors] geometry."
            )
        super().__init__(array, picks, window, hop, baseline, noise_cov, operator)
        self.optimizer, self.learn_noise = optimizer, learn_noise
        self._learning_hop = -(-self.window // self.hop) * self.hop
        self._renewal_delay, self._renew_at = array.samples(_RENEWAL_SECONDS), 0
        self._magnetic = array.picks(*FIELD_KINDS, located=True)
        coils = coils_of(array, self._magnetic, self.head.origin)
        self._points = layers(coils)
        self._room = multipole_basis(coils, 2, internal=False)
        self._skull, self._keener = skull, skull._replace(heard=_FAINTEST) if skull else None
        self._grid, lead = self._starts()
        self._grid_lead = np.ascontiguousarray(lead.transpose(1, 0, 2), dtype=np.float32)
        self.start()
        if skull:  # only a clear fit would compile this
            refine.promised(self._last_fit[3], np.ones(self.rank))

    def _starts(self) -> tuple[Matrix, Matrix]:
        """Where a fit may start, and the two lead fields at each, (points, 2, magnetic channels)."""
        head, skull = self.head, self._skull
        grid, more = (
            skull.starts() if skull else (sphere_grid(head.radius, head.radius / _GRID_STEPS), 0)
        )
        lead = lead_field(self.array, head.origin, grid + head.origin)[self._magnetic]
        lead = lead.transpose(1, 2, 0) + more
        if not skull:
            return grid, tangents(grid) @ lead
        scaled = lead / self.array.nominal_noise[self._magnetic]
        axes = np.linalg.eigh(scaled @ scaled.transpose(0, 2, 1))[1]
        return grid, axes.transpose(0, 2, 1)[:, 1:] @ lead

    def prepare(self) -> None:
        self._scan, self._distant = Job(
            self._preparing(self.sensor_weights, self.lead_weights)
        ).result()
        self.adapt()

    def _preparing(self, sensor_weights: Matrix, lead_weights: Matrix) -> Sliced[_Prepared]:
        scan = yield from scan_of(self._grid_lead, lead_weights[:, self._magnetic])
        yield
        # The room's uniform fields and gradients, as far as the cleaning lets them through.
        noise = self.array.nominal_noise[self._magnetic]
        room = np.linalg.qr(self._room / noise[:, None])[0]
        weights = sensor_weights[:, self._magnetic] * noise
        patterns, strengths, _ = np.linalg.svd(weights @ room, full_matrices=False)
        typical = np.median(np.linalg.norm(weights, axis=1))
        return scan, np.ascontiguousarray(patterns.T[strengths > _LET_THROUGH * typical])

    def adapt(self) -> None:
        self._weights = np.ascontiguousarray(self.lead_weights[:, self._magnetic])
        self._at_starts: dict[int, Matrix] = {}
        if self.correction is not None:
            self._scan.correct(self.correction)

    def rebuild(self) -> None:
        super().rebuild()
        self._background: Background | None = None
        self._renewal: Job[_Renewed] | None = None
        if self.learn_noise and self.window >= TERMS and not (self.noise_known or self._span):
            self._background = Background(
                self._scan,
                self._distant,
                self.window,
                self.array.sfreq,
                independent_share(self.array),
            )

    def relearn(self, checkpoint: dict[str, Matrix], turn: Matrix) -> None:
        super().relearn(checkpoint, turn)
        if self._background:
            self._background.restore(checkpoint, turn)
            self._keep(self._background.state)
            self.reshape(self._background.shaping(self._background.learnt))

    def observe(self, block: Block) -> list[Result]:
        results, stop = super().observe(block), block.stop
        if self._renewal and stop > self._renew_at:
            self._renew()
        # It learns the sound windows among those that do not overlap.
        background = self._background
        if background and (stop - self.window) % self._learning_hop == 0 and not self.newest_flags:
            background.add(self.whitened(self.newest, stop - 1), self._shaping)
            if background.due:
                slices = self._renewing(background, background.renewal(), self._prepared_for)
                self._renewal, self._renew_at = Job(slices), stop + self._renewal_delay
        return results

    def _renewing(
        self, background: Background, learning: Sliced[Learnt], operator: Operator
    ) -> Sliced[_Renewed]:
        learnt = yield from learning
        yield
        shaping = background.shaping(learnt)
        if not (shaping or self._shaping):
            return learnt, None, None, None
        yield
        weights = operator.pull(shaping.forth @ self._whitener if shaping else self._whitener)
        seen_from, posed = (operator, self._held_pose), self._posed(weights, operator)
        yield
        return learnt, shaping, seen_from, (yield from self._preparing(weights, posed))

    def _renew(self) -> None:
        assert self._renewal and self._background
        learnt, shaping, seen_from, prepared = self._renewal.result()
        if learnt.gains is not None and not self._background.learnt.samples:
            self._probes.forget()  # they hold the drift that windows lose from now on
        self._background.learnt = learnt
        self._renewal = None
        self._keep(self._background.state)
        if not prepared:
            return
        if self._shaping:
            self._probes.transform(self._shaping.back)
        if shaping:
            self._probes.transform(shaping.forth)
        if seen_from == (self._prepared_for, self._held_pose):
            self._shape(shaping)
            self._scan, self._distant = prepared
            self.adapt()
        else:  # the head has moved far meanwhile
            self.reshape(shaping)

    def steady(self, whitened: Matrix) -> Matrix:
        return self._background.steady(whitened) if self._background else whitened

    def catch_up(self) -> None:
        if self._renewal and (self.position or 0) >= self._renew_at:
            self._renew()
        elif self.operator is self._weighted_for:  # or else following it fills this pause
            if self._renewal and not self._renewal.done:
                self._renewal.work()
            elif self._background and not self._renewal:
                self._background.catch_up()
        self.follow_operator()
        if self.position and self.active and self.position != self._cached_stop:
            self.whitened(self.newest, self.position - 1)

    def describe(self) -> str:
        sfreq = self.array.sfreq
        return (
            f"dipole: {1e3 * self.window / sfreq:.3g} ms windows, {sfreq / self.hop:.3g} a second, "
            f"rank {self.rank}, {self.describe_noise()}"
            + (", then the stream's own" if self._background else "")
            + (", in the boundary-element model" if self._skull else "")
        )

    def _at_start(self, start: int) -> Matrix:
        """A source that stays where it is starts from the same few points, so these are kept."""
        if start not in self._at_starts:
            if len(self._at_starts) == _KEPT_STARTS:
                self._at_starts.clear()
            self._at_starts[start] = at_start(self._points, self._weights, self._grid[start])
        return self._at_starts[start]

    def _refined(self, pattern: Vector) -> tuple[float, Vector, Vector, Matrix, Matrix]:
        optimize = lbfgs if self.optimizer == "lbfgs" else refine.gauss_newton
        model, radius = (self._points, self._weights), self.head.radius
        start = self._scan.start(pattern)[0]
        known = _NOTHING if self._skull else self._at_start(start)
        found = optimize(*model, pattern, self._grid[start], radius, self._skull, known)
        if (keener := self._keener) and found[0] > _CLEAR_FIT:
            gof, place, moment = found[:3]
            wanted = 1 - _FAINT_LEAVES * (1 - gof)
            columns = refine.derivatives(*model, place, moment, np.empty((2, 3)), keener, pattern)
            if refine.promised(columns, pattern) > wanted:
                other = optimize(*model, pattern, place, radius, keener, known)
                return other if other[0] > wanted else found
        return found

    def locate(self, pattern: Vector, power: float, probes: Matrix) -> Dipole:
        gof, place, moment, across, columns = self._refined(pattern)
        self._last_fit = place, moment, across, columns
        deep = place
        if self._skull:  # depth is along the axis that the sensors hear least
            cross(across[0], across[1], deep := np.empty(3))
        loud = self._shaping[2:] if self._shaping else (_NOTHING, _NOTHING)
        qlong, qtrans, depth, long, trans, determinant, squares, noise, expected, pull, drawn = (
            sandwich(
                columns, pattern, deep, moment, across, max(1 - gof, 0.0), probes, power, *loud
            )
        )
        x, y, z = place.tolist()
        ox, oy, oz = self.head.origin.tolist()
        volume = 4 / 3 * pi * sqrt(CHI2_95**3 * determinant) if determinant >= 0 else inf
        reach = sqrt(depth * depth + long * long + trans * trans + _SELDOM * sqrt(2 * squares))
        errors = depth, long, trans, qlong, qtrans
        position = x + ox, y + oy, z + oz
        outside = share_in(self._distant, pattern) > gof or pull > TOLERATED / 2
        return Dipole(
            position, moment.tolist(), gof, volume, errors, reach, noise, expected, outside, drawn
        )

    def locate_pair(self, pattern: Vector, enough: float) -> Pair:
        """From the dipole and the best one for its residual, then from the dipole split in two."""
        position, moment, across, columns = self._last_fit
        second = self._grid[self._scan.start(pattern - across @ moment @ columns[:2])[0]]
        pair = self._refined_pair(pattern, [position, second], [moment, np.zeros(3)])
        if pair.gof > enough:
            return pair
        depth = np.linalg.norm(position)
        halves = position + np.outer([_SPLIT, -_SPLIT], moment / np.linalg.norm(moment))
        halves *= depth / np.hypot(depth, _SPLIT)
        for half in halves if self._skull else ():
            refine.keep_inside(half, self.head.radius, self._skull)
        other = self._refined_pair(pattern, halves, [moment] * 2)
        return pair if pair.gof > other.gof else other

    def _refined_pair(self, pattern: Vector, starts: ArrayLike, guesses: ArrayLike) -> Pair:
        model, radius = (self._points, self._weights), self.head.radius
        positions, moments, powers, gof = refine_pair(
            *model, pattern, np.array(starts), np.array(guesses), radius, self._skull
        )
        return Pair.ranked(positions + self.head.origin, moments, powers.tolist(), gof)
