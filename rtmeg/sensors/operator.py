"""The spatial operator that cleaning declares and every inverse applies to its lead fields."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Self

import numpy as np

from rtmeg.sensors.array import Compensation, Projector, SensorArray
from rtmeg.sensors.pose import Pose
from rtmeg.types import Indices, Matrix


def selector(indices: Indices) -> slice | Indices:
    """A slice where the indices are consecutive, since slicing copies nothing."""
    if len(indices) and (np.diff(indices) == 1).all():
        return slice(int(indices[0]), int(indices[-1]) + 1)
    return indices


@dataclass(frozen=True, eq=False)
class Factor:
    """One spatial step as two thin matrices.

    It sets `x[rows]` to `left @ right @ x[cols]`, plus the old `x[rows]` if `keep`.
    Other channels pass through.
    """

    rows: Indices
    cols: Indices
    left: Matrix
    right: Matrix
    keep: bool

    @cached_property
    def _selectors(self) -> tuple[slice | Indices, slice | Indices]:
        return selector(self.rows), selector(self.cols)

    @cached_property
    def row_major(self) -> tuple[Indices, Indices, Matrix, Matrix]:
        """`rows`, `cols`, `left` and `right`, as compiled code reads them."""
        rows, cols = (np.ascontiguousarray(a, np.intp) for a in (self.rows, self.cols))
        left, right = (np.ascontiguousarray(a, float) for a in (self.left, self.right))
        return rows, cols, left, right

    def apply(self, data: Matrix) -> Matrix:
        """The step applied to (channels, n), as a new array."""
        rows, cols = self._selectors
        mixed = self.right @ data[cols]
        if not isinstance(rows, slice):
            out = data.copy()
            out[rows] = self.left @ mixed + data[rows] if self.keep else self.left @ mixed
            return out
        out = np.empty(data.shape, mixed.dtype)
        out[: rows.start], out[rows.stop :] = data[: rows.start], data[rows.stop :]
        product = np.matmul(self.left, mixed, out=out[rows])
        if self.keep:
            product += data[rows]
        return out

    def pull(self, weights: Matrix) -> Matrix:
        """`weights` (n, channels) times this step's matrix."""
        rows, cols = self._selectors
        out = weights.copy()
        if not self.keep:
            out[:, rows] = 0.0
        out[:, cols] += weights[:, rows] @ self.left @ self.right
        return out


@dataclass(frozen=True)
class Operator:
    """What has been done across channels since the field reached the sensors.

    `bads` are the channels not to be trusted now. While they stay the same, adaptive steps
    only swap their factor, which may project out a few more patterns or fewer.

    `pose` is the tracked transform from device to head, row by row, or None while the array's own
    holds. The factors act on fields as they reach the sensors at that pose.
    """

    factors: tuple[Factor, ...] = ()
    bads: tuple[str, ...] = ()
    pose: Pose | None = None

    @classmethod
    def as_recorded(cls, array: SensorArray) -> Self:
        """The vendor compensation and active projectors that the samples already carry."""
        factors = [
            compensation_factor(array, compensation)
            for compensation in array.compensations
            if array.grade and compensation.grade == array.grade
        ]
        active = [projector for projector in array.projectors if projector.active]
        projection = projection_factor(array, active, array.bads)
        return cls((*factors, projection) if projection else tuple(factors), array.bads)

    def then(self, factor: Factor | None) -> Self:
        return self if factor is None else replace(self, factors=(*self.factors, factor))

    def apply(self, fields: Matrix) -> Matrix:
        """What the cleaned stream shows of `fields` (channels, n)."""
        for factor in self.factors:
            fields = factor.apply(fields)
        return fields

    def pull(self, weights: Matrix) -> Matrix:
        """Weights on cleaned channels, (n, channels), as weights on the fields at the sensors."""
        for factor in reversed(self.factors):
            weights = factor.pull(weights)
        return weights


def compensation_factor(array: SensorArray, compensation: Compensation) -> Factor:
    """The step from uncompensated channels to a vendor's gradient grade."""
    weights = np.array(compensation.weights)
    return Factor(
        np.array([array.names.index(name) for name in compensation.sensors]),
        np.array([array.names.index(name) for name in compensation.references]),
        -weights,
        np.eye(weights.shape[1]),
        keep=True,
    )


def projection_factor(
    array: SensorArray, projectors: Sequence[Projector], bads: Iterable[str]
) -> Factor | None:
    """The step that removes the projectors' patterns from good channels, if any remain."""
    excluded = set(bads)
    index = {name: i for i, name in enumerate(array.names) if name not in excluded}
    patterns = []
    for projector in projectors:
        present = [k for k, name in enumerate(projector.names) if name in index]
        for vector in np.array(projector.vectors):
            pattern = np.zeros(len(array))
            pattern[[index[projector.names[k]] for k in present]] = vector[present]
            if pattern.any():
                patterns.append(pattern / np.linalg.norm(pattern))
    if not patterns:
        return None
    rows = np.flatnonzero(np.any(patterns, axis=0))
    basis, strengths, _ = np.linalg.svd(np.array(patterns).T[rows], full_matrices=False)
    # The same pattern often comes twice, from the recording and from its covariance.
    basis = basis[:, strengths > 1e-2 * strengths[0]]
    return Factor(rows, rows, -basis, basis.T.copy(), keep=True)
