"""The best single dipole among the sources of a source space."""

from collections.abc import Sequence
from math import nan, sqrt

import numpy as np

from rtmeg.analyses.dipole.fitting import DipoleAnalysis
from rtmeg.analyses.dipole.noise import SHAPE_PROBES, weigh, widening
from rtmeg.analyses.dipole.pair import scan_pair
from rtmeg.analyses.dipole.verdict import CHI2_95, Dipole, Pair
from rtmeg.analyses.imaging.methods.common import audible_axes, orthonormal
from rtmeg.localize.space import SourceSpace
from rtmeg.localize.space_analysis import SpaceAnalysis
from rtmeg.localize.whitening import Covariance
from rtmeg.sensors.array import SensorArray
from rtmeg.sensors.head import fit_sphere
from rtmeg.sensors.operator import Operator
from rtmeg.types import Indices, Matrix, Vector

_RIVALS, _NEIGHBOURS = 32, 7


class DipoleScan(SpaceAnalysis, DipoleAnalysis):
    """As `DipoleFit`, without refinement. The volume counts the sources that fit nearly as well."""

    def __init__(
        self,
        array: SensorArray,
        space: SourceSpace,
        window: float = 0.1,
        hop: float = 0.05,
        baseline: Sequence[float] | None = None,
        noise_cov: Covariance | None = None,
        operator: Operator | None = None,
    ) -> None:
        super().__init__(array, space, window, hop, baseline, noise_cov, operator)
        lengths = np.linalg.norm(np.subtract(*space.positions[space.edges.T]), axis=1)
        self._spacing = float(np.median(lengths)) if len(lengths) else nan
        sphere = fit_sphere(array.head_loc[space.picks, :3])
        self._centre = space.positions.mean(axis=0) if sphere is None else sphere[0]
        self.start()

    def use_lead(self, lead: Matrix) -> None:
        bases, self._mix = orthonormal(lead, audible_axes([self.array.kinds[i] for i in self.good]))
        self._bases = bases.astype(np.float32, order="C")

    def describe(self) -> str:
        return f"dipole: a scan of {len(self.space)} sources, rank {self.rank}, {self.describe_noise()}"

    def locate(self, pattern: Vector, power: float, probes: Matrix) -> Dipole:
        space, flat = self.space, self._bases.reshape(-1, self.rank)
        along = (flat @ pattern.astype(np.float32)).reshape(len(space), -1)
        fits = np.einsum("nk,nk->n", along, along)
        self._best = best = int(fits.argmax())
        gof = min(float(fits[best]), 1.0)
        rivals = np.argpartition(-fits, min(_RIVALS, len(fits) - 1))[:_RIVALS]
        changes = np.einsum("nk,nkr->nr", along[rivals], self._bases[rivals])
        changes -= along[best] @ self._bases[best]
        noise, against, expected = _variances(
            self._bases[best], changes[rivals != best], 1 - gof, probes / sqrt(power)
        )
        close = np.flatnonzero(fits[best] - fits <= CHI2_95 * against)
        moments = self._moments(close, along[close])
        moment, offsets = moments[close == best][0], space.positions[close] - space.positions[best]
        axes = _own_axes(space.positions[best] - self._centre, moment)
        extents = np.abs(offsets @ axes.T).max(axis=0) + self._spacing / 2
        turns = np.abs((moments - moment) @ axes[1:].T).max(axis=0)
        turns = np.hypot(turns, np.linalg.norm(moment) * sqrt(CHI2_95 * noise / max(gof, 1e-30)))
        return Dipole(
            space.positions[best].tolist(),
            moment.tolist(),
            gof,
            len(close) * self._spacing**3,
            (np.r_[extents, turns] / sqrt(CHI2_95)).tolist(),
            float(np.linalg.norm(offsets, axis=1).max()),
            noise,
            expected,
            outside=False,
            moments=along.shape[1],
            coarseness=float(np.sort(np.square(changes).sum(axis=1))[:_NEIGHBOURS].max()) / 2,
        )

    def locate_pair(self, pattern: Vector, enough: float) -> Pair:
        chosen = np.array(scan_pair(self._bases, self.space.positions, pattern, self._best))
        fields = self._bases[chosen].reshape(-1, self.rank).astype(float)
        along = np.linalg.lstsq(fields.T, pattern, rcond=1e-5)[0]
        gof, along = float(along @ fields @ pattern), along.reshape(2, -1)
        powers = (along * along).sum(axis=1).tolist()
        return Pair.ranked(self.space.positions[chosen], self._moments(chosen, along), powers, gof)

    def _moments(self, sources: Indices, along: Matrix) -> Matrix:
        axes = self.space.axes[sources, self.space.used]
        return (along[:, None] @ self._mix[sources] @ axes)[:, 0]


def _variances(
    own: Matrix, changes: Matrix, misfit: float, probes: Matrix
) -> tuple[float, float, float]:
    """As `spread.sandwich`: the noise along a source's `own` patterns and along the `changes`
    towards its rivals, and the misfit that the probes predict.
    """
    (count, rank), weights = probes.shape, np.empty(len(probes))
    total, inside = weigh(probes, weights), weights @ np.square(probes @ own.T).sum(axis=1)
    if not (count and total > inside and len(changes)):
        return misfit / (rank - 5), misfit / (rank - 5), nan
    expected, trust = total - inside, count / (count + SHAPE_PROBES)
    changes = changes / np.maximum(np.linalg.norm(changes, axis=1, keepdims=True), 1e-30)
    towards = weights @ np.square(probes @ changes.T).mean(axis=1)
    level, plain = max(misfit, expected), (1 - trust) / (rank - 5)
    return (
        float(level * (plain + trust * inside / len(own) / expected)),
        float(level * (plain + trust * towards / expected)) * widening(count),
        float(expected),
    )


def _own_axes(outward: Vector, moment: Vector) -> Matrix:
    """Unit rows for depth, along the moment, and across both."""
    long, depth, trans = np.linalg.qr(np.column_stack([moment, outward]), mode="complete")[0].T
    return np.array([depth, long, trans])
