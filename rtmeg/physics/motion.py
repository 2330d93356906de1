"""The fields of a head that has moved: its multipoles, as coils see them from another pose."""

from math import factorial, pi, sqrt

import numpy as np

from rtmeg.kernels import INDEX, INDICES, MATRIX, VECTOR, kernel_for
from rtmeg.physics.multipoles import degrees
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.sensors.pose import Pose, own_pose
from rtmeg.types import Indices, Matrix, Vector

_ORDER = 17
_CORTEX, _GAP = 0.075, 0.025  # m: its largest radius, and its least distance from a sensor
_MISMATCH = 1e-5  # share of a lead field's power that the multipoles need not explain


class MovingCoils:
    """Coils given relative to `origin` in the head frame, while the head was at `pose`."""

    def __init__(self, coils: Coils, origin: Vector, pose: Matrix, order: int) -> None:
        self._points = np.vstack([(coils.points + origin).T, np.ones(len(coils.points))])
        self._normals, self._bounds = coils.normals.T, coils.bounds.astype(np.intp)
        self._origin, self._to_device, self._order = origin[:, None], np.linalg.inv(pose), order
        self._norms = np.array(
            [
                sqrt((2 * n + 1) / (4 * pi) * factorial(n - abs(m)) / factorial(n + abs(m)))
                * (sqrt(2) if m else 1)
                for n in range(1, order + 1)
                for m in range(-n, n + 1)
            ]
        )

    def internal(self, pose: Pose | Matrix) -> Matrix:
        """The internal `multipole_basis` with the head at another pose."""
        change = np.reshape(pose, (4, 4)) @ self._to_device
        points, normals = change[:3] @ self._points - self._origin, change[:3, :3] @ self._normals
        return _internal(points, normals, self._bounds, self._order, self._norms).T


class FieldTransfer:
    """Turns the field of any source in the head, as `picks` read it at the array's own pose, into
    its field at another pose.

    The field is expanded in multipoles, with the least norm that random currents in the brain
    would give. Only its change is taken from the expansion, so a small move makes a small error.
    """

    def __init__(self, array: SensorArray, picks: Indices, origin: Vector) -> None:
        self._rows, self._picks = array.picks(*FIELD_KINDS, located=True), picks
        coils = coils_of(array, self._rows, origin)
        self._coils = MovingCoils(coils, origin, own_pose(array), _ORDER)
        self._basis = self._coils.internal(own_pose(array))
        nearest = np.linalg.norm(array.head_loc[picks, :3] - origin, axis=1).min()
        radius, degree = np.clip(nearest - _GAP, nearest / 2, _CORTEX), degrees(_ORDER)
        prior = radius**degree / (2 * degree + 1)
        noise = array.nominal_noise[picks]
        seen = self._basis[np.searchsorted(self._rows, picks)] * prior / noise[:, None]
        left, strengths, right = np.linalg.svd(seen, full_matrices=False)
        gains = strengths / (strengths**2 + _MISMATCH * (strengths**2).sum() / len(picks))
        self._moments = (prior[:, None] * right.T * gains) @ left.T / noise
        self._among, self._scale = np.searchsorted(self._rows, picks), prior / noise[:, None]

    def error(self, pose: Pose) -> float:
        """The relative error to expect of a shallow source's field. It is large if sensors are few."""
        first, now = self._basis[self._among], self._coils.internal(pose)[self._among]
        missed = (now - first) - (now - first) @ self._moments @ first
        return float(np.linalg.norm(missed * self._scale) / np.linalg.norm(now * self._scale))

    def pull(self, weights: Matrix, pose: Pose) -> Matrix:
        """Weights on the fields at `pose`, (n, channels), as weights on those at the array's own."""
        change = self._coils.internal(pose) - self._basis
        out = weights.copy()
        out[:, self._picks] += weights[:, self._rows] @ change @ self._moments
        return out


@kernel_for(MATRIX, MATRIX, INDICES, INDEX, VECTOR)
def _internal(
    points: Matrix, normals: Matrix, bounds: Indices, order: int, norms: Vector
) -> Matrix:
    """(terms, channels), from (3, n) points and normals.

    `Y / r^(l + 1)` is the solid harmonic at the inverted point `r / r²`, over `r`. The recurrences
    are those of `solid_harmonics`, and each `d` is a derivative along the normal.
    """
    count = points.shape[1]
    square = 1 / (points[0] ** 2 + points[1] ** 2 + points[2] ** 2)
    along = (points[0] * normals[0] + points[1] * normals[1] + points[2] * normals[2]) * square
    x, y, z = points[0] * square, points[1] * square, points[2] * square
    dx, dy = normals[0] * square - 2 * along * x, normals[1] * square - 2 * along * y
    dz, dsquare = normals[2] * square - 2 * along * z, -2 * along * square
    cos, sin, dsin = np.sqrt(square), np.zeros(count), np.zeros(count)
    dcos = -along * cos
    out, even, odd = np.empty((len(norms), len(bounds) - 1)), np.empty(count), np.empty(count)
    seed = 1.0
    for m in range(order + 1):
        now, dnow = np.full(count, seed), np.zeros(count)
        last, dlast = np.zeros(count), np.zeros(count)
        for n in range(m, order + 1):
            a, b = (2 * n + 1) / (n - m + 1), (n + m) / (n - m + 1)
            for i in range(count):
                even[i] = dnow[i] * cos[i] + now[i] * dcos[i]
                odd[i] = dnow[i] * sin[i] + now[i] * dsin[i]
            for i in range(count):
                dlast[i] = a * (dz[i] * now[i] + z[i] * dnow[i]) - b * (
                    dsquare[i] * last[i] + square[i] * dlast[i]
                )
                last[i] = a * z[i] * now[i] - b * square[i] * last[i]
            now, dnow, last, dlast = last, dlast, now, dnow
            centre = n * (n + 1) - 1
            for channel in range(len(bounds) - 1 if n else 0):
                first = second = 0.0
                for k in range(np.uint64(bounds[channel]), np.uint64(bounds[channel + 1])):
                    first += even[k]
                    second += odd[k]
                out[centre - m, channel] = norms[centre - m] * second
                out[centre + m, channel] = norms[centre + m] * first
        for i in range(count):
            c, s, dc, ds = cos[i], sin[i], dcos[i], dsin[i]
            cos[i], sin[i] = x[i] * c - y[i] * s, x[i] * s + y[i] * c
            dcos[i] = dx[i] * c + x[i] * dc - dy[i] * s - y[i] * ds
            dsin[i] = dx[i] * s + x[i] * ds + dy[i] * c + y[i] * dc
        seed *= 2 * m + 1
    return out
