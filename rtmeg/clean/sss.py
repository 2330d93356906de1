"""Signal space separation: keep the multipoles whose sources lie inside the helmet."""

from collections.abc import Sequence
from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from rtmeg.clean.extended import RoomPatterns, Source, centred, widened
from rtmeg.clean.step import Step
from rtmeg.clean.temporal import SplittingSettings, SplittingStep
from rtmeg.errors import InputError
from rtmeg.physics.multipoles import degrees, multipole_basis
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.calibration import CrossTalk, FineCalibration
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Factor, Operator
from rtmeg.settings import ConfigPath, Point
from rtmeg.types import Indices, Json, Matrix, Vector

if TYPE_CHECKING:
    from rtmeg.clean.intersection import Split

_MAG_WEIGHT = 100.0  # against planar gradiometers, per metre
_FIF_FILTERING, _FIF_FRAMES = 2, {"device": 1, "head": 4}
_WORST_CONDITION = 1e7
_LARGEST_INVERSE = 1e7  # from which a term can be taken out without inverting again
# The model behind regularisation (Nenonen et al. 2007): random currents on a sphere of this
# radius (m), with this ratio of current density to the noise of a weighted channel.
_SOURCE_RADIUS = 0.08
_SOURCE_TO_NOISE = 4e-7 * np.pi * 5.911e-7 / (5e-13 * 0.05)


class SSS(SplittingStep):
    """SSS about `origin` (default: fitted), with its temporal extension if `window` (s) is given.

    Bad channels are left out of the fit and reconstructed from it; they stay marked as bad.
    `extended` is a span of the stream (s) or a `RoomNoise`, whose patterns join the external terms.
    """

    helper: RoomPatterns | None

    def __init__(
        self,
        origin: Sequence[float] | Vector | None = None,
        int_order: int = 8,
        ext_order: int = 3,
        regularize: bool = True,
        window: float | None = None,
        correlation: float = 0.98,
        hop: float = 0.5,
        calibration: FineCalibration | None = None,
        cross_talk: CrossTalk | None = None,
        steady: bool = True,
        protect: bool = True,
        extended: Source = None,
    ) -> None:
        super().__init__(window, correlation, hop, steady, protect)
        self.helper = RoomPatterns.of(extended, ext_order, int_order)
        centred(self, origin)
        self.origin, self.int_order, self.ext_order = origin, int_order, ext_order
        self.regularize, self.calibration, self.cross_talk = regularize, calibration, cross_talk

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self.head = Head.fit(array, self.origin)
        origin = self.head.origin
        sensors = array.picks("mag", "grad", located=True)
        self._check_count(len(array.picks("mag", "grad", located=True, bads=upstream.bads)))
        self._weights = np.where(np.array(array.kinds) == "grad", 1.0, _MAG_WEIGHT)
        self._magnetic = magnetic = array.picks(*FIELD_KINDS, located=True)
        self._ideal_coils = self._actual_coils = coils_of(array, magnetic, origin, accurate=True)
        self._ideal = np.zeros((len(array), _terms(self.int_order) + _terms(self.ext_order)))
        self._ideal[magnetic] = self._basis(self._ideal_coils)
        self._actual = self._ideal
        if self.calibration:
            self._actual_coils = _calibrated(array, magnetic, origin, self.calibration)
            self._actual = np.zeros_like(self._ideal)
            self._actual[magnetic] = self._basis(self._actual_coils)
        super().bind(array, upstream)
        # The output is the internal field itself, whatever had been projected out before.
        names = set(array.named(sensors))
        projectors = tuple(p for p in array.projectors if names.isdisjoint(p.names))
        output = replace(array, projectors=projectors, removed=())
        if array.sss_record and array.maxfiltered < self.n_terms:
            return output
        return replace(output, maxfiltered=self.n_terms, sss_record=self._record(array, origin))

    def _record(self, array: SensorArray, origin: Vector) -> Json:
        """What FIF stores of SSS. It lists each degree's terms by m = 0, 1, -1, 2, -2 and so on."""
        kept = set(self._kept.tolist())
        internal = [
            int(degree * (degree + 1) - 1 + m in kept)
            for degree in range(1, self.int_order + 1)
            for m in sorted(range(-degree, degree + 1), key=lambda m: (abs(m), -m))
        ]
        return {
            "job": _FIF_FILTERING,
            "frame": _FIF_FRAMES[array.frame],
            "origin": origin.tolist(),
            "in_order": self.int_order,
            "out_order": self.ext_order,
            "nchan": len(self._split.factor.cols),
            "components": internal + [1] * _terms(self.ext_order),
            "nfree": self.n_terms,
        }

    def _check_count(self, good: int) -> None:
        terms = _terms(self.int_order) + _terms(self.ext_order)
        if good < terms:
            raise InputError(
                f"SSS with orders {self.int_order}/{self.ext_order} has {terms} terms, but only "
                f'{good} good channels have positions. Use step = "hfc", or lower the orders.'
            )

    def _basis(self, coils: Coils) -> Matrix:
        # External terms are scaled to a similar size at the helmet, 0.1 m from the origin.
        external = multipole_basis(coils, self.ext_order, False) / 0.1 ** (
            degrees(self.ext_order) - 1
        )
        return np.hstack([multipole_basis(coils, self.int_order, True), external])

    def _outside(self, terms: Matrix, good: Indices) -> Matrix:
        """An orthonormal basis of the weighted external terms and the room's patterns."""
        weights = self._weights[good, None]
        basis = _span(terms * weights, _MAG_WEIGHT * 1e-7)
        if not self.helper:
            return basis
        patterns = self.helper.patterns[good]
        if self.cross_talk:
            patterns = self.cross_talk.of(self.array, good) @ patterns
        return widened(basis, patterns * weights)

    def split(self, upstream: Operator) -> "Split":
        from rtmeg.clean.intersection import Split

        good = self.array.picks("mag", "grad", located=True, bads=upstream.bads)
        self._check_count(len(good))
        n, weights = _terms(self.int_order), self._weights[good]
        actual, ideal = upstream.apply(self._actual), upstream.apply(self._ideal)
        external = self._outside(actual[good, n:], good)
        internal = actual[good, :n] * weights[:, None]
        scale = np.linalg.norm(internal, axis=0)
        internal = (internal - external @ (external.T @ internal)) / scale
        kept = np.arange(n)
        if self.regularize:
            kept = informative_terms(internal, scale, degrees(self.int_order))
        basis, triangle = np.linalg.qr(np.hstack([external, internal[:, kept]]))
        first = external.shape[1]
        triangle = triangle[first:, first:]
        self.condition, self.n_terms = float(np.linalg.cond(triangle)), len(kept)
        if not self.condition < _WORST_CONDITION:
            raise InputError(
                f"This array cannot tell the SSS terms apart (condition number "
                f"{self.condition:.1e}). Set regularize = true, or lower the orders."
            )
        self._kept, self._external = kept, external
        # From the coordinates that the factor works in to the moments of the kept terms.
        self._mix = np.linalg.inv(triangle) / scale[kept, None]
        # Of the earlier steps, only those that subtract references show in the output.
        referenced = tuple(f for f in upstream.factors if not np.isin(f.cols, self.sensors).any())
        self._shown = Operator(referenced)
        left = self._shown.apply(self._ideal)[np.ix_(self.sensors, kept)] @ self._mix
        rows, fields = basis.T[first:] * weights, basis / weights[:, None]
        if self.calibration or self.cross_talk:
            # Lead fields are those of ideal sensors, which need no correction.
            self._ideal_external = self._outside(ideal[good, n:], good)
            own = ideal[np.ix_(good, kept)] / scale[kept] * weights[:, None]
            model = np.hstack([own, self._ideal_external])
            moments = np.linalg.pinv(model, rcond=1e-10)[: len(kept)]
            self._ideal_rows = triangle @ moments * weights
        if self.cross_talk:
            decoupler = self.cross_talk.of(self.array, good)
            rows, fields = rows @ decoupler, np.linalg.solve(decoupler, fields)
        self._declared: tuple[Factor, Factor] | None = None
        factor = Factor(self.sensors, good, left, np.ascontiguousarray(rows), keep=False)
        return Split(factor, fields, weights)

    @property
    def declared(self) -> Factor | None:
        if not (self.factor and (self.calibration or self.cross_talk)):
            return self.factor
        if self._declared is None or self._declared[0] is not self.factor:
            right = self._ideal_rows + self.factor.right - self._spatial.right
            self._declared = self.factor, replace(self.factor, right=right)
        return self._declared[1]

    def describe(self) -> str:
        extras = ", fine calibration" * bool(self.calibration) + ", cross-talk" * bool(
            self.cross_talk
        )
        return (
            f"sss: orders {self.int_order}/{self.ext_order}, {self.n_terms} internal terms, "
            f"condition number {self.condition:.0f}{extras}{self.describe_window()}"
            f"{self.describe_helper()}"
        )


def _calibrated(
    array: SensorArray, picks: Indices, origin: Vector, calibration: FineCalibration
) -> Coils:
    """The coils with their measured axes and gains. A gradiometer's imbalance is one more point."""
    sensors = array.picks("mag", "grad", located=True)
    corrections = dict(zip(sensors.tolist(), calibration.of(array, sensors), strict=True))
    coils = coils_of(calibration.reorient(array, sensors), picks, origin, accurate=True)
    points, normals = (np.split(a, coils.bounds[1:-1]) for a in (coils.points, coils.normals))
    for k, pick in enumerate(picks.tolist()):
        if array.kinds[pick] == "mag":
            normals[k] = normals[k] / corrections[pick][0]
        elif array.kinds[pick] == "grad":
            loc = array.head_loc[pick]
            leak = _MAG_WEIGHT * corrections[pick] @ loc[3:].reshape(3, 3)
            points[k] = np.vstack([points[k], loc[:3] - origin])
            normals[k] = np.vstack([normals[k], leak])
    return Coils(np.vstack(points), np.vstack(normals), np.cumsum([0, *map(len, points)]))


def _terms(order: int) -> int:
    return order * (order + 2)


def _span(columns: Matrix, smallest: float) -> Matrix:
    """An orthonormal basis without the terms that the array cannot see, as gradiometers cannot."""
    basis, strengths, _ = np.linalg.svd(columns, full_matrices=False)
    return basis[:, strengths > smallest]


def informative_terms(internal: Matrix, scale: Vector, degree: Indices) -> Indices:
    """The internal terms worth fitting, given their columns divided by `scale`.

    The term with the lowest signal-to-noise ratio is dropped again and again; the largest set
    with 98 % of the highest total information is kept.
    """
    signal = degree * _SOURCE_RADIUS ** (2 * degree + 4) / ((2 * degree + 1) ** 2 * (degree + 1))
    signal = signal * (_SOURCE_TO_NOISE * scale) ** 2
    signal[np.unique(degree * (degree + 1) - 1)] /= 2  # MaxFilter's weight on the terms with m = 0
    gram = internal.T @ internal + 1e-14 * np.eye(len(degree))
    kept, sets, information = np.arange(len(degree)), [], []
    inverse, precise = np.empty_like(gram), False
    while len(kept):
        if not precise:
            inverse[:] = 0.0
            inverse[np.ix_(kept, kept)] = np.linalg.inv(gram[np.ix_(kept, kept)])
            precise = np.abs(inverse).max() < _LARGEST_INVERSE
        snr = signal[kept] / np.abs(inverse.diagonal()[kept])
        sets.append(kept)
        information.append(np.log2(1 + snr).sum())
        worst = kept[snr.argmin()]
        inverse -= inverse[:, worst, None] * (inverse[worst] / inverse[worst, worst])
        kept = kept[kept != worst]
    return sets[int(np.argmax(np.array(information) >= 0.98 * max(information)))]


class SssSettings(SplittingSettings):
    step: Literal["sss"] = "sss"
    """Signal space separation keeps the fields that come from inside the helmet."""
    int_order: int = Field(default=8, ge=1, le=15)
    """The highest order of the terms that describe the brain's fields."""
    ext_order: int = Field(default=3, ge=0, le=8)
    """The highest order of the terms that describe the room's fields."""
    regularize: bool = True
    """Whether internal terms that carry mostly noise are dropped."""
    calibration: ConfigPath | None = None
    """The system's fine calibration file, `sss_cal.dat`."""
    cross_talk: ConfigPath | None = None
    """The system's cross-talk file, `ct_sparse.fif`."""
    movement: bool | ConfigPath = False
    """`true` [rebuilds the signals](docs/movement.md) as at the head's first pose, and the name of
    a FIF recording as at that recording's pose. It needs `[tracking]`."""

    def build(self, origin: Point | None) -> Step:
        from rtmeg.models.recordings import read_pose
        from rtmeg.models.systems import read_calibration, read_cross_talk

        keys = self.arguments
        keys["calibration"] = self.calibration and read_calibration(self.calibration)
        keys["cross_talk"] = self.cross_talk and read_cross_talk(self.cross_talk)
        if not keys.pop("movement"):
            return SSS(origin, **keys)
        from rtmeg.clean.movement import CompensatedSSS

        destination = None if isinstance(self.movement, bool) else read_pose(self.movement)
        return CompensatedSSS(origin, destination=destination, **keys)
