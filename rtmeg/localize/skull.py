"""A real skull as the dipole fit's kernels read it: on a grid, for trilinear interpolation.

Only the difference from the sphere's lead field is tabled, which is small and smooth.
"""

from math import sqrt
from typing import NamedTuple

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.types import Indices, Matrix, Vector

SPACING = 0.005  # m
MARGIN = 0.005  # m under the inner skull that sources keep, since the model fails close to it


class Skull(NamedTuple):
    """Positions are relative to the sphere's centre."""

    corner: Vector  # the first node
    depths: Matrix  # of each node under the inner skull, (nx, ny, nz)
    rows: Indices  # each node's row of `values`; a node too shallow for one has its neighbour's
    values: Matrix  # the lead field less the sphere's, (rows, 3, magnetic channels)
    heard: float = 0.2  # how strong the faintest axis must be to be fitted, against the strongest

    def starts(self) -> tuple[Matrix, Matrix]:
        """Every other node along each axis that may be a source, and its values."""
        # Rows with a stride would have the fit compiled a second time, in mid-stream.
        nodes = np.ascontiguousarray(2 * np.argwhere(self.depths[::2, ::2, ::2] >= MARGIN))
        return self.corner + SPACING * nodes, self.values[self.rows[tuple(nodes.T)]]


@kernel
def _cell(skull: Skull, position: Vector) -> tuple[Indices, Matrix]:
    """The eight nodes around a position; and for each its weight, then that weight's gradient."""
    nodes, weights = np.empty((8, 3), np.intp), np.ones((8, 4))
    for axis in range(3):
        at = (position[axis] - skull.corner[axis]) / SPACING
        low = int(min(at, skull.depths.shape[axis] - 2)) if at > 0 else 0
        for node in range(8):
            upper = node >> axis & 1
            nodes[node, axis] = low + upper
            share, slope = (at - low, 1 / SPACING) if upper else (low + 1 - at, -1 / SPACING)
            for k in range(4):
                weights[node, k] *= slope if k == axis + 1 else share
    return nodes, weights


@kernel
def depth_at(skull: Skull, position: Vector, outward: Vector) -> float:
    """The depth under the inner skull. Sets `outward` to the unit vector in which it falls."""
    nodes, weights = _cell(skull, position)
    depth = x = y = z = 0.0
    for n in range(8):
        own = skull.depths[nodes[n, 0], nodes[n, 1], nodes[n, 2]]
        depth += weights[n, 0] * own
        x, y, z = x + weights[n, 1] * own, y + weights[n, 2] * own, z + weights[n, 3] * own
    scale = -1 / sqrt(x * x + y * y + z * z + 1e-30)
    outward[0], outward[1], outward[2] = scale * x, scale * y, scale * z
    return depth


@kernel
def keep_within(skull: Skull, position: Vector) -> None:
    """Move a position inwards until it keeps the margin."""
    outward = np.empty(3)
    for i in range(3):
        last = skull.corner[i] + SPACING * (skull.depths.shape[i] - 1)
        position[i] = min(max(position[i], skull.corner[i]), last)
    for _ in range(8):
        lacking = MARGIN - depth_at(skull, position, outward)
        if not lacking > 1e-6:
            break
        for i in range(3):
            position[i] -= lacking * outward[i]


@kernel
def add_difference(skull: Skull, position: Vector, moment: Vector, fields: Matrix) -> None:
    """Correct a sphere's `fields`, (6, channels): the lead field, then the gradient for `moment`."""
    nodes, weights = _cell(skull, position)
    qx, qy, qz = moment[0], moment[1], moment[2]
    for n in range(8):
        values = skull.values[skull.rows[nodes[n, 0], nodes[n, 1], nodes[n, 2]]]
        for i in range(3):
            share, slope = weights[n, 0], weights[n, 1 + i]
            lead, gradient, own = fields[i], fields[3 + i], values[i]
            x, y, z = values[0], values[1], values[2]
            for c in range(len(lead)):
                lead[c] += share * own[c]
            for c in range(len(lead)):
                gradient[c] += slope * (qx * x[c] + qy * y[c] + qz * z[c])
