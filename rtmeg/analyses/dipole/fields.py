"""A dipole's field in the sphere, and its derivatives, as the coils read them."""

from math import sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.physics.sphere import pack, point_fields
from rtmeg.sensors.coils import Coils
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector


def layers(coils: Coils) -> Matrix:
    """The first point of every coil, then the second and so on, each as `pack` gives them.

    Summing over a coil then adds whole rows. A coil that has run out of points gets deaf ones.
    """
    counts = np.diff(coils.bounds)
    depth = np.arange(counts.max())[:, None]
    chosen = coils.bounds[:-1] + np.minimum(depth, counts - 1)
    normals = coils.normals[chosen] * (depth < counts)[..., None]
    bounds = np.arange(len(counts) + 1)
    return np.array(
        [pack(Coils(*layer, bounds)) for layer in zip(coils.points[chosen], normals, strict=True)]
    )


@kernel
def coil_fields(points: Matrix, position: Vector, moment: Vector, out: Matrix) -> None:
    """As `point_fields`, summed over the `layers` into `out` (6, channels)."""
    layer = np.empty(out.shape)
    total, more = out.reshape(-1), layer.reshape(-1)
    for k in range(len(points)):
        point_fields(points[k], position, moment, layer if k else out)
        for i in range(len(total) if k else 0):
            total[i] += more[i]


@kernel
def set_across(p: Vector, across: Matrix) -> None:
    """Two unit vectors across the radius through `p`."""
    scale = 1 / sqrt(p[0] * p[0] + p[1] * p[1] + p[2] * p[2])
    x, y, z = scale * p[0], scale * p[1], scale * p[2]
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    across[0, 0], across[0, 1], across[0, 2] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
    across[1, 0], across[1, 1], across[1, 2] = x * y * a, sign + y * y * a, -y


@kernel
def turn_lead(fields: Matrix, tangents: Matrix) -> None:
    """From the lead field in rows 0 to 2, make those along the two tangents in rows 1 and 2."""
    ax, ay, az = tangents[0, 0], tangents[0, 1], tangents[0, 2]
    bx, by, bz = tangents[1, 0], tangents[1, 1], tangents[1, 2]
    first, second, third = fields[0], fields[1], fields[2]
    for c in range(len(first)):
        x, y, z = first[c], second[c], third[c]
        second[c], third[c] = ax * x + ay * y + az * z, bx * x + by * y + bz * z


@kernel
def at_start(points: Matrix, weights: Matrix, position: Vector) -> Matrix:
    """What a fit needs at `position` whatever the pattern, (8, rank).

    These are the whitened fields of unit moments along the two tangents, then the gradient of each.
    """
    tangents, fields = np.empty((2, 3)), np.empty((9, points.shape[2]))
    set_across(position, tangents)
    coil_fields(points, position, tangents[1], fields[3:])
    coil_fields(points, position, tangents[0], fields[:6])
    turn_lead(fields, tangents)
    return multiply(fields[1:], weights)
