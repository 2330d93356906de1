"""Locates a head coil, as a magnetic dipole, from its field pattern. All is in the device frame."""

from dataclasses import replace
from math import inf, isfinite, sqrt
from typing import NamedTuple

import numpy as np

from rtmeg.errors import InputError
from rtmeg.kernels import INDEX, INDICES, MATRIX, VECTOR, kernel, kernel_for
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import coils_of
from rtmeg.sensors.operator import Operator
from rtmeg.types import Indices, Matrix, Vector

_FEWEST_CHANNELS = 20
_MOST_STEPS = 15
# Steps in metres. Convergence is quadratic, so the last one leaves about 0.02 mm.
_LONGEST_STEP, _LAST_STEP = 0.015, 5e-4
_EXCELLENT = 0.998  # a goodness at which no channel can be far wrong
_MOST_OUTLIERS = 4
_GROSS = 0.3  # of a reading: more than an error of calibration
_DEPTHS = (0.03, 0.06)  # m below the loudest sensor, from which a lost coil is sought


class CoilFit(NamedTuple):
    position: Vector
    gof: float
    spread: float  # the standard error of the position


@kernel_for(MATRIX, MATRIX, INDICES, INDICES, INDEX, VECTOR)
def _fields(
    points: Matrix, normals: Matrix, bounds: Indices, rows: Indices, channels: int, at: Vector
) -> Matrix:
    """Per channel, the fields of three unit moments, then their 3 × 3 derivatives by position."""
    out = np.zeros((channels, 12))
    for k in range(len(rows)):
        bx = by = bz = xx = xy = xz = yy = yz = 0.0
        for p in range(np.uint64(bounds[k]), np.uint64(bounds[k + 1])):
            x, y, z = points[p, 0] - at[0], points[p, 1] - at[1], points[p, 2] - at[2]
            nx, ny, nz = normals[p, 0], normals[p, 1], normals[p, 2]
            inverse = 1 / (x * x + y * y + z * z + 1e-12)
            third = inverse * sqrt(inverse)
            fifth = 3 * third * inverse
            radial = fifth * (x * nx + y * ny + z * nz)
            seventh = 5 * inverse * radial
            bx += radial * x - third * nx
            by += radial * y - third * ny
            bz += radial * z - third * nz
            xx += seventh * x * x - 2 * fifth * x * nx - radial
            yy += seventh * y * y - 2 * fifth * y * ny - radial
            xy += seventh * x * y - fifth * (x * ny + y * nx)
            xz += seventh * x * z - fifth * (x * nz + z * nx)
            yz += seventh * y * z - fifth * (y * nz + z * ny)
        for column, value in enumerate((bx, by, bz, xx, xy, xz, xy, yy, yz, xz, yz, -xx - yy)):
            out[rows[k], column] = value
    return out


@kernel
def _take_out(row: Vector, direction: Vector) -> float:
    """Subtract from `row` its part along a unit `direction`, and return that part."""
    along = 0.0
    for c in range(len(row)):
        along += row[c] * direction[c]
    for c in range(len(row)):
        row[c] -= along * direction[c]
    return along


@kernel
def _solve_upper(upper: Matrix, right: Vector) -> Vector:
    out = right.copy()
    for i in range(len(out) - 1, -1, -1):
        for j in range(i + 1, len(out)):
            out[i] -= upper[i, j] * out[j]
        out[i] /= upper[i, i]
    return out


@kernel_for(MATRIX, VECTOR, MATRIX, VECTOR)
def _step(
    model: Matrix, weights: Vector, uniform: Matrix, field: Vector
) -> tuple[Vector, Vector, float, float]:
    """One Gauss-Newton step for a weighted `field`, by Gram-Schmidt.

    Returns the change of position, the errors that it leaves, the goodness, and the position's
    variance times the degrees of freedom.
    """
    first, n = uniform.shape[1], len(field)
    basis, upper = np.zeros((first + 6, n)), np.zeros((6, 6))
    errors, shares, moment = field.copy(), np.zeros(6), np.zeros(3)
    for k in range(first):
        for c in range(n):
            basis[k, c] = uniform[c, k]
        _take_out(errors, basis[k])
    power = (errors * errors).sum()
    for k in range(6):
        if k == 3:
            moment = _solve_upper(upper, shares[:3])
        row = basis[first + k]
        for c in range(n):
            if k < 3:
                row[c] = weights[c] * model[c, k]
            else:
                for axis in range(3):
                    row[c] += weights[c] * moment[axis] * model[c, k + 3 * axis]
        for j in range(first + k):
            along = _take_out(row, basis[j])
            if j >= first:
                upper[j - first, k] = along
        upper[k, k] = sqrt((row * row).sum())
        row /= upper[k, k]
        shares[k] = _take_out(errors, row)
    left, spread = (errors * errors).sum(), 0.0
    for k in range(3, 6):
        unit = np.zeros(6)
        unit[k] = 1.0
        spread += (_solve_upper(upper, unit)[3:] ** 2).sum()
    return _solve_upper(upper, shares)[3:].copy(), errors, 1 - left / power, left * spread


class CoilFitter:
    """`scales` weigh the stream's channels, and are 0 for those that are left out."""

    def __init__(self, array: SensorArray) -> None:
        self._array, self._rows = array, array.picks(*FIELD_KINDS, located=True)
        count = len(array.picks("mag", "grad", located=True, bads=array.bads))
        if count < _FEWEST_CHANNELS:
            raise InputError(
                f"Locating head coils takes {_FEWEST_CHANNELS} good MEG channels with positions, "
                f"but there are {count}. Add [sensors] geometry, or remove [tracking]."
            )
        self._coils = coils_of(replace(array, dev_head=None), self._rows, accurate=True)
        self._middle = array.loc[array.picks("mag", "grad", located=True), :3].mean(axis=0)

    def rebuild(self, upstream: Operator) -> None:
        array, self._upstream = self._array, upstream
        used = array.picks("mag", "grad", located=True, bads=upstream.bads)
        self.scales = np.zeros(len(array))
        self.scales[used] = 1 / array.nominal_noise[used]
        # The coils' leads and the room's walls add a nearly uniform field, if the array senses one.
        uniform = np.zeros((len(array), 3))
        uniform[self._rows] = self._coils.integrate(self._coils.normals)
        weighted = self.scales[:, None] * upstream.apply(uniform)
        basis, sizes, _ = np.linalg.svd(weighted, full_matrices=False)
        self._uniform = np.ascontiguousarray(basis[:, sizes > 1e-2 * self.scales.max()])

    def search(self, pattern: Vector) -> CoilFit:
        """The best fit from starts under the loudest sensor."""
        sensor = self._array.loc[np.abs(pattern * self.scales).argmax(), :3]
        inward = (self._middle - sensor) / (np.linalg.norm(self._middle - sensor) or 1.0)
        return max((self.fit(pattern, sensor + d * inward) for d in _DEPTHS), key=lambda f: f.gof)

    def fit(self, pattern: Vector, start: Vector) -> CoilFit:
        """The fit from `start`, without the few channels that are dead, reversed or noisy."""
        field, kept = pattern * self.scales, self.scales > 0
        for _ in range(_MOST_OUTLIERS + 1):
            found, errors = self._descend(field, kept, start)
            if found.gof > _EXCELLENT:
                break
            worst, start = np.abs(errors).argmax(), found.position if found.gof else start
            alone = errors[worst] ** 2 > max(0.2, 10 / kept.sum()) * (errors @ errors)
            if not (alone and abs(errors[worst]) > _GROSS * abs(field[worst])):
                break
            kept[worst] = False
        return found

    def explains(self, field: Vector, channel: int, positions: Matrix) -> bool:
        """Whether the other channels show that coils near `positions` made most of a reading."""
        models = [self.scales[:, None] * self._model(at) for at in positions]
        design = np.hstack([self._uniform, *models])
        design /= np.linalg.norm(design, axis=0)
        field, others = field * self.scales, np.arange(len(field)) != channel
        amounts = np.linalg.lstsq(design[others], field[others], rcond=1e-3)[0]
        return bool(abs(field[channel] - design[channel] @ amounts) < abs(field[channel]) / 2)

    def _model(self, at: Vector) -> Matrix:
        coils, channels = self._coils, len(self._array)
        fields = _fields(coils.points, coils.normals, coils.bounds, self._rows, channels, at)
        return np.ascontiguousarray(self._upstream.apply(fields))

    def _descend(self, field: Vector, kept: Vector, at: Vector) -> tuple[CoilFit, Vector]:
        """Gauss-Newton on the position, with the moment solved at each step. Also the errors."""
        uniform, weights, count = self._uniform, self.scales * kept, np.count_nonzero(kept)
        if count < np.count_nonzero(self.scales):
            uniform = np.ascontiguousarray(np.linalg.qr(uniform * kept[:, None])[0])
        for _ in range(_MOST_STEPS):
            step, errors, gof, variance = _step(self._model(at), weights, uniform, field * kept)
            length = sqrt(step @ step)
            if not isfinite(length):
                break
            at = at + step * (_LONGEST_STEP / max(length, _LONGEST_STEP))
            if length < _LAST_STEP:
                return CoilFit(at, gof, sqrt(abs(variance) / (count - 9))), errors
        return CoilFit(at, 0.0, inf), errors
