"""Cleaning by orthogonal projection, which suits OPM arrays: HFC and AMM."""

from dataclasses import replace
from typing import TYPE_CHECKING, Literal

import numpy as np
from pydantic import Field

from rtmeg.clean.extended import Extended, RoomPatterns, Source, centred, source_of, widened
from rtmeg.clean.step import Step, StepSettings
from rtmeg.clean.temporal import SplittingSettings, SplittingStep
from rtmeg.errors import InputError
from rtmeg.physics.multipoles import external_fields
from rtmeg.physics.spheroids import fit_spheroid, spheroidal_basis
from rtmeg.sensors.array import AMM_PATTERN, FIELD_KINDS, Projector, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.head import Head
from rtmeg.sensors.operator import Factor, Operator, projection_factor
from rtmeg.settings import Point
from rtmeg.types import Indices, Matrix

if TYPE_CHECKING:
    from rtmeg.clean.intersection import Split

_RANK_LIMIT = 1e-7
# A file keeps its projectors in single precision, so a trace of their patterns gets past them.
_PROJECTED_RANK_LIMIT = 1e-5


def _applied(array: SensorArray) -> list[Projector]:
    """The projectors that the recording's magnetometers have been through."""
    names = set(array.named(array.of_kind("mag")))
    return [p for p in array.projectors if p.active and not names.isdisjoint(p.names)]


def _rank_limit(array: SensorArray) -> float:
    return _PROJECTED_RANK_LIMIT if _applied(array) else _RANK_LIMIT


def _projectors(array: SensorArray, good: Indices, patterns: Matrix, name: str) -> list[Projector]:
    names = array.named(good)
    return [Projector(names, [pattern], True, name) for pattern in patterns.tolist()]


def _complement(columns: Matrix) -> Matrix:
    """Orthonormal rows that are orthogonal to these columns, each of about unit length."""
    basis, strengths, _ = np.linalg.svd(columns)
    return basis[:, np.count_nonzero(strengths > _PROJECTED_RANK_LIMIT) :].T.copy()


def _magnetometers(array: SensorArray, bads: tuple[str, ...], terms: int, model: str) -> Indices:
    if len(array.picks("grad", located=True)):
        raise InputError(
            f'{model} is for magnetometers. With planar gradiometers use step = "sss".'
        )
    good = array.picks("mag", located=True, bads=bads)
    if len(good) <= terms:
        cure = 'Lower the order, or use step = "hfc"' if len(good) else "Add [sensors] geometry"
        raise InputError(
            f"{model} has {terms} terms, but only {len(good)} good channels have positions. {cure}."
        )
    return good


def _external(
    array: SensorArray, upstream: Operator, good: Indices, order: int, room: RoomPatterns | None
) -> Matrix:
    """External fields on all channels, in combinations that are orthonormal on the good ones."""
    fields = upstream.apply(external_fields(array, good, order))
    _, strengths, mixes = np.linalg.svd(fields[good], full_matrices=False)
    seen = strengths > _rank_limit(array)
    external = fields @ mixes[seen].T / strengths[seen]
    return widened(external, room.patterns, good) if room else external


class HFC(Step):
    """Homogeneous field correction: projects out the uniform field and, from order 2, its gradients.

    `extended` is a span of the stream (s) or a `RoomNoise`, whose own patterns go too.
    """

    helper: RoomPatterns | None

    def __init__(self, order: int = 1, extended: Source = None) -> None:
        self.order, self.helper = order, RoomPatterns.of(extended, order)

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        super().bind(array, upstream)
        own = _projectors(array, self.fixed.cols, self.fixed.right, "HFC") if self.fixed else []
        return replace(array, removed=(*array.removed, *own))

    def rebuild(self, upstream: Operator) -> None:
        model = f"HFC of order {self.order}"
        good = _magnetometers(self.array, upstream.bads, self.order * (self.order + 2), model)
        external = _external(self.array, upstream, good, self.order, self.helper)
        if not external.shape[1] and _applied(self.array):
            self.factor = self.fixed = None
            return
        if not external.shape[1]:
            raise InputError(
                f"{model} would do nothing: these channels are blind to it. Raise the order."
            )
        sensors = self.array.picks("mag", located=True)
        self.factor = self.fixed = Factor(
            sensors, good, -external[sensors], external[good].T.copy(), keep=True
        )

    def describe(self) -> str:
        if self.factor is None:
            return f"hfc: order {self.order}, which the recording's projectors have done already"
        terms, channels = self.factor.right.shape
        return (
            f"hfc: order {self.order}, {terms} terms on {channels} channels{self.describe_helper()}"
        )


class AMM(SplittingStep):
    """Adaptive multipole model (Tierney et al. 2024), with the temporal step if `window` (s) is given.

    It projects out the external terms, then onto what is left of the internal spheroidal ones.
    `extended` is as for `HFC`.
    """

    helper: RoomPatterns | None

    def __init__(
        self,
        int_order: int = 9,
        ext_order: int = 2,
        window: float | None = None,
        correlation: float = 0.98,
        hop: float = 0.5,
        steady: bool = True,
        protect: bool = True,
        extended: Source = None,
    ) -> None:
        super().__init__(window, correlation, hop, steady, protect)
        self.helper = RoomPatterns.of(extended, ext_order, int_order)
        self.int_order, self.ext_order = int_order, ext_order

    def _good(self, array: SensorArray, upstream: Operator) -> Indices:
        terms = sum(order * (order + 2) for order in (self.int_order, self.ext_order))
        return _magnetometers(
            array, upstream.bads, terms, f"AMM with orders {self.int_order}/{self.ext_order}"
        )

    def bind(self, array: SensorArray, upstream: Operator) -> SensorArray:
        self._good(array, upstream)
        positions = array.head_loc[array.picks("mag", located=True), :3]
        self.head = Head.fit(array)
        spheroid = fit_spheroid(positions, self.head.origin)
        magnetic = array.picks(*FIELD_KINDS, located=True)
        basis = spheroidal_basis(coils_of(array, magnetic), spheroid, self.int_order)
        self._internal = np.zeros((len(array), basis.shape[1]))
        self._internal[magnetic] = basis / np.linalg.norm(basis, axis=0)
        super().bind(array, upstream)
        # All that the output lacks, which includes what any earlier step has taken out.
        kept, good = self._split.factor.right, self._split.factor.cols
        own = _projectors(array, good, _complement(kept.T), AMM_PATTERN)
        return replace(array, removed=tuple(own), maxfiltered=len(kept), sss_record=None)

    def split(self, upstream: Operator) -> "Split":
        from rtmeg.clean.intersection import Split

        good = self._good(self.array, upstream)
        external = _external(self.array, upstream, good, self.ext_order, self.helper)
        internal = upstream.apply(self._internal)
        internal = internal - external @ (external[good].T @ internal[good])
        _, strengths, mixes = np.linalg.svd(internal[good], full_matrices=False)
        seen = strengths > _rank_limit(self.array) * strengths[0]
        internal = internal @ mixes[seen].T / strengths[seen]
        model = np.hstack([external[good], internal[good]])
        if recorded := projection_factor(self.array, _applied(self.array), upstream.bads):
            # Their patterns hold only rounding, which follows the brain's signal perfectly.
            patterns = np.zeros((len(self.array), recorded.left.shape[1]))
            patterns[recorded.rows] = recorded.left
            model = np.hstack([model, patterns[good]])
        basis, strengths, _ = np.linalg.svd(model, full_matrices=False)
        return Split(
            Factor(self.sensors, good, internal[self.sensors], internal[good].T.copy(), keep=False),
            basis[:, strengths > _PROJECTED_RANK_LIMIT],
            np.ones(len(good)),
        )

    def describe(self) -> str:
        orders = f"{self.int_order}/{self.ext_order}"
        return f"amm: orders {orders}{self.describe_window()}{self.describe_helper()}"


class HfcSettings(StepSettings):
    step: Literal["hfc"] = "hfc"
    """Homogeneous field correction removes the smoothest fields across the array."""
    order: int = Field(default=1, ge=1, le=3)
    """1 removes uniform fields, 2 also removes their gradients, and 3 goes one order further."""
    extended: Extended | None = None
    """With this, the step also removes [the room's own
    patterns](docs/cleaning.md#the-rooms-own-patterns). They are learnt from `[start, stop]` in
    seconds of the stream, or from the FIF recording that is named."""

    def build(self, origin: Point | None) -> Step:
        return centred(HFC(self.order, source_of(self.extended)), origin)


class AmmSettings(SplittingSettings):
    step: Literal["amm"] = "amm"
    """Adaptive multipole modelling separates the brain's fields from the room's, for sensors on the
    scalp."""
    int_order: int = Field(default=9, ge=1, le=15)
    """The highest order of the terms that describe the brain's fields."""
    ext_order: int = Field(default=2, ge=1, le=8)
    """The highest order of the terms that describe the room's fields."""

    def build(self, origin: Point | None) -> Step:
        return centred(AMM(**self.arguments), origin)
