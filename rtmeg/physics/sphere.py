"""The magnetic field of a current dipole in a conducting sphere (Sarvas 1987).

With `m = q × p` for a moment `q` at `p`, a point sensor at `r` with axis `n` reads `m · g`, where
`g = μ0/4π (F n − (∇F · n) r) / F²`, `F = a (r a + (r − p) · r)` and `a = |r − p|`. The gradient
is with respect to `r`. Positions are relative to the sphere's centre.
"""

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.physics.basics import MU0_4PI
from rtmeg.physics.basics import tangents as tangents
from rtmeg.sensors.array import FIELD_KINDS, SensorArray
from rtmeg.sensors.coils import Coils, coils_of
from rtmeg.types import Indices, Matrix, Vector


def lead_field(array: SensorArray, origin: Vector, positions: Matrix) -> Matrix:
    """Each channel's reading per unit moment, (channels, positions, 3).

    `origin` and `positions` are in the array's `frame`. Channels that are not magnetic or have
    no position read zero.
    """
    picks = array.picks(*FIELD_KINDS, located=True)
    relative = np.ascontiguousarray(np.reshape(positions, (-1, 3)) - origin, dtype=float)
    lead = np.zeros((len(array), len(relative), 3))
    if len(picks):
        coils = coils_of(array, picks, origin)
        _fill_lead(pack(coils), coils.bounds, picks, relative, lead)
    return lead


def pack(coils: Coils) -> Matrix:
    """Coil points as the kernels read them: rows of r, μ0/4π n, |r|, 1/|r| and r · n."""
    normals = MU0_4PI * coils.normals
    distance = np.linalg.norm(coils.points, axis=1)
    along = (coils.points * normals).sum(axis=1)
    return np.ascontiguousarray(
        np.vstack([coils.points.T, normals.T, distance, 1 / distance, along])
    )


@kernel
def point_fields(points: Matrix, p: Vector, q: Vector, out: Matrix) -> None:
    """Fill `out` (6, points) with the lead field at `p`, then the gradient of `q`'s field in `p`."""
    px, py, pz = p[0], p[1], p[2]
    qx, qy, qz = q[0], q[1], q[2]
    mx, my, mz = qy * pz - qz * py, qz * px - qx * pz, qx * py - qy * px
    x, y, z = points[0], points[1], points[2]
    nx, ny, nz = points[3], points[4], points[5]
    radius, inverse, along = points[6], points[7], points[8]
    for i in range(len(x)):
        r, rn = radius[i], along[i]
        ax, ay, az = x[i] - px, y[i] - py, z[i] - pz
        a2 = ax * ax + ay * ay + az * az
        a = np.sqrt(a2)
        s = ax * x[i] + ay * y[i] + az * z[i]
        f1 = 1.0 / (a * (r * a + s))
        a1 = f1 * (r * a + s)
        pn = px * nx[i] + py * ny[i] + pz * nz[i]
        c2 = a + 2.0 * r + s * a1
        h = (a2 * inverse[i] + a + c2) * rn - c2 * pn  # ∇F · n
        f2 = f1 * f1
        gx, gy, gz = (
            f1 * nx[i] - h * f2 * x[i],
            f1 * ny[i] - h * f2 * y[i],
            f1 * nz[i] - h * f2 * z[i],
        )
        out[0, i] = py * gz - pz * gy
        out[1, i] = pz * gx - px * gz
        out[2, i] = px * gy - py * gx
        # The reading depends on p through a, s, p · n and m. These are its partial derivatives.
        mr = (mx * x[i] + my * y[i] + mz * z[i]) * f2
        by_f = 2.0 * mr * h * f1 - (mx * nx[i] + my * ny[i] + mz * nz[i]) * f2
        h_by_a = (2.0 * a * inverse[i] + 1.0) * rn + (1.0 - s * a1 * a1) * (rn - pn)
        by_a = (by_f * (2.0 * r * a + s) - mr * h_by_a) * a1
        by_s = by_f * a - mr * (rn - pn) * a1
        by_pn = mr * c2
        out[3, i] = by_pn * nx[i] - by_a * ax - by_s * x[i] + gy * qz - gz * qy
        out[4, i] = by_pn * ny[i] - by_a * ay - by_s * y[i] + gz * qx - gx * qz
        out[5, i] = by_pn * nz[i] - by_a * az - by_s * z[i] + gx * qy - gy * qx


@kernel
def integrate(values: Matrix, bounds: Indices, out: Matrix) -> None:
    """Sum the six rows of `values` per point into `out` (6, channels)."""
    for channel in range(len(bounds) - 1):
        s0 = s1 = s2 = s3 = s4 = s5 = 0.0
        for i in range(np.uint64(bounds[channel]), np.uint64(bounds[channel + 1])):
            s0 += values[0, i]
            s1 += values[1, i]
            s2 += values[2, i]
            s3 += values[3, i]
            s4 += values[4, i]
            s5 += values[5, i]
        out[0, channel], out[1, channel], out[2, channel] = s0, s1, s2
        out[3, channel], out[4, channel], out[5, channel] = s3, s4, s5


@kernel
def _fill_lead(points: Matrix, bounds: Indices, picks: Indices, at: Matrix, lead: Matrix) -> None:
    values, channels, still = np.empty((6, points.shape[1])), np.empty((6, len(picks))), np.zeros(3)
    for source in range(len(at)):
        point_fields(points, at[source], still, values)
        integrate(values, bounds, channels)
        for k in range(len(picks)):
            for axis in range(3):
                lead[picks[k], source, axis] = channels[axis, k]
