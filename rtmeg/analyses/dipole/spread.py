"""How far noise may have moved a fitted dipole: a sandwich estimate from probes of the noise."""

from math import sqrt

import numpy as np

from rtmeg.analyses.dipole.noise import SHAPE_PROBES, weigh, widening
from rtmeg.analyses.dipole.refine import dot
from rtmeg.kernels import kernel
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector


@kernel
def invert(matrix: Matrix) -> Matrix:
    """The inverse of a small positive definite matrix; not finite if it has none."""
    n = len(matrix)
    out = matrix.copy()
    for i in range(n):
        pivot = 1 / out[i, i] if out[i, i] > 0 else np.nan
        out[i, i] = 1.0
        for k in range(n):
            out[i, k] *= pivot
        for j in range(n):
            if j != i:
                factor, out[j, i] = out[j, i], 0.0
                for k in range(n):
                    out[j, k] -= factor * out[i, k]
    return out


@kernel
def share_in(rows: Matrix, pattern: Vector) -> float:
    """The power of `pattern` along orthonormal `rows`."""
    total = 0.0
    for i in range(len(rows)):
        total += dot(rows[i], pattern) ** 2
    return total


@kernel
def _own_axes(p: Vector, q: Vector, tangents: Matrix) -> Matrix:
    """From a fit's parameters to the moment along and across itself, then depth, long and trans."""
    turn = np.zeros((5, 5))
    size, depth = sqrt(dot(q, q)), sqrt(dot(p, p))
    cos, sin = dot(q, tangents[0]) / size, dot(q, tangents[1]) / size
    turn[0, 0], turn[0, 1], turn[1, 0], turn[1, 1] = cos, sin, -sin, cos
    for i in range(3):
        turn[2, 2 + i], turn[3, 2 + i] = p[i] / depth, q[i] / size
        turn[4, 2 + i] = cos * tangents[1, i] - sin * tangents[0, i]
    return turn


@kernel
def _drawn(columns: Matrix, depth: Vector, across: Vector, loud: Matrix, levels: Matrix) -> float:
    """How far learnt noise may draw a fit in depth, times the source's power in a sample.

    Noise that is correlated between the source's field and its change with depth tilts the pattern
    the same way in every window. That correlation cannot be told from a source, so it is taken to
    be full, and the noise along the field to be that along the field of the moment `across` it.
    """
    in_depth = in_field = size = 0.0
    field, solver = np.empty(columns.shape[1]), np.zeros(columns.shape[1])
    for c in range(len(field)):
        field[c] = across[0] * columns[0, c] + across[1] * columns[1, c]
        for i in range(5):
            solver[c] += depth[i] * columns[i, c]
    for k in range(len(loud)):
        gain, excess, along = levels[k, 0], levels[k, 1], dot(loud[k], field)
        in_depth += excess * (gain * dot(loud[k], solver)) ** 2
        in_field += excess * (along / gain) ** 2
        size += (along / gain) ** 2 - along**2
    return sqrt(in_depth * in_field / (size + dot(field, field)))


@kernel
def sandwich(
    columns: Matrix,
    pattern: Vector,
    position: Vector,
    moment: Vector,
    tangents: Matrix,
    misfit: float,
    probes: Matrix,
    power: float,
    loud: Matrix,
    levels: Matrix,
) -> tuple[float, ...]:
    """The errors of a dipole whose field has the derivatives `columns`, (5, rank).

    The unit `pattern` had the `power`, of which the share `misfit` is unexplained. Returns:
    the standard errors along `_own_axes`; the determinant of the position's covariance and the
    sum of its squares; the pattern's noise variance along a dipole's field; the misfit that
    the probes predict, or NaN without them; how far the fit would move if it were free to; and
    how far each sample may draw it in depth, given a `Shaping`'s `loud` directions and `levels`.
    """
    count, rank = probes.shape
    gram = multiply(columns, columns)
    inverse, turn = invert(gram), _own_axes(position, moment, tangents)
    solver = multiply(turn, inverse)  # from products with the columns to parameters
    white = multiply(solver, turn)
    weights, seen = np.empty(count), multiply(probes, columns)
    errors, shifts = multiply(seen, solver), multiply(seen, inverse)
    expected = weigh(probes, weights)
    for k in range(count):
        expected -= weights[k] * dot(seen[k], shifts[k])
    # The probes give the noise its shape. Its level is theirs, or the misfit's if that is higher.
    known = count > 0 and expected > 0
    level = max(misfit, expected / power) if known else misfit
    plain = level / (rank - 5) * (SHAPE_PROBES / (SHAPE_PROBES + count) if known else 1.0)
    probed = level / expected * count / (SHAPE_PROBES + count) if known else 0.0
    wider = widening(count) if known else 1.0
    c, along = np.empty((5, 5)), 0.0
    for i in range(5):
        for j in range(5):
            total = 0.0
            for k in range(count):
                total += weights[k] * errors[k, i] * errors[k, j]
            c[i, j] = wider * (plain * white[i, j] + probed * total)
    for i in range(2):
        total = 0.0
        for k in range(count):
            total += weights[k] * seen[k, i] * seen[k, i]
        along += plain / 2 + probed * total / gram[i, i] / 2
    products, squares, pull = np.empty(5), 0.0, 0.0
    for i in range(5):
        products[i] = dot(columns[i], pattern)
    for i in range(2, 5):
        squares += dot(c[i, 2:], c[i, 2:])
        pull += dot(solver[i], products) ** 2
    determinant = (
        c[2, 2] * (c[3, 3] * c[4, 4] - c[3, 4] * c[3, 4])
        - c[2, 3] * (c[2, 3] * c[4, 4] - c[3, 4] * c[2, 4])
        + c[2, 4] * (c[2, 3] * c[3, 4] - c[3, 3] * c[2, 4])
    )
    return (
        sqrt(c[0, 0]),
        sqrt(c[1, 1]),
        sqrt(c[2, 2]),
        sqrt(c[3, 3]),
        sqrt(c[4, 4]),
        determinant,
        squares,
        along,
        expected / power if known else np.nan,
        sqrt(pull),
        _drawn(columns, solver[2], turn[1], loud, levels) / power,
    )
