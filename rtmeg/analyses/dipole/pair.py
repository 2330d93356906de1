"""Two dipoles for one pattern: refined together, or in turn on a source space."""

from math import sqrt

import numpy as np

from rtmeg.analyses.dipole.refine import LONGEST_STEP, derivatives, dot, keep_inside, set_moment
from rtmeg.analyses.dipole.spread import invert
from rtmeg.kernels import kernel
from rtmeg.localize.skull import Skull
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector

_MOST_STEPS = 14
_TOLERANCE = 2e-4  # m
_COARSE, _NEAR, _ROUNDS = 800, 120, 4


@kernel
def _evaluate(
    points: Matrix,
    weights: Matrix,
    both: Matrix,
    positions: Matrix,
    moments: Matrix,
    skull: Skull | None,
) -> tuple[float, Matrix, Matrix]:
    """Set the best `moments`; return the share explained, `both`'s products and the tangents.

    `both` (11, rank) receives the four moments' fields and the six slopes. Its last row is the pattern.
    """
    tangents, none = np.empty((2, 2, 3)), np.empty(0)
    for d in range(2):
        columns = derivatives(points, weights, positions[d], moments[d], tangents[d], skull, none)
        for i in range(5):
            row = both[2 * d + i if i < 2 else 2 + 3 * d + i]
            for c in range(len(row)):
                row[c] = columns[i, c]
    products = multiply(both, both)
    inverse, explained = invert(products[:4, :4].copy()), 0.0
    for d in range(2):
        first, second = dot(inverse[2 * d], products[10]), dot(inverse[2 * d + 1], products[10])
        explained += first * products[10, 2 * d] + second * products[10, 2 * d + 1]
        set_moment(moments[d], first, second, tangents[d])
    return explained, products, tangents


@kernel
def refine_pair(
    points: Matrix,
    weights: Matrix,
    pattern: Vector,
    positions: Matrix,
    moments: Matrix,
    radius: float,
    skull: Skull | None,
) -> tuple[Matrix, Matrix, Vector, float]:
    """By damped Gauss–Newton from two dipoles: their positions, moments and powers, and the `gof`."""
    both = np.empty((11, len(pattern)))
    for c in range(len(pattern)):
        both[10, c] = pattern[c]
    # The first finds moments to linearise at.
    _evaluate(points, weights, both, positions, moments, skull)
    gof, products, tangents = _evaluate(points, weights, both, positions, moments, skull)
    damping, step = 1e-3, np.empty(10)
    for _ in range(_MOST_STEPS):
        damped, there, guesses = products[:10, :10].copy(), positions.copy(), moments.copy()
        for i in range(4, 10):
            first = 4 if i < 7 else 7
            for j in range(first, first + 3):
                damped[i, i] += damping * products[j, j] / 3
        inverse = invert(damped)
        for i in range(10):
            step[i] = dot(inverse[i], products[10])
        length = sqrt(dot(step[4:], step[4:]))
        if not length > _TOLERANCE:
            break
        for d in range(2):
            for i in range(3):
                there[d, i] += min(1.0, LONGEST_STEP / length) * step[4 + 3 * d + i]
            keep_inside(there[d], radius, skull)
            if length < LONGEST_STEP:
                set_moment(guesses[d], step[2 * d], step[2 * d + 1], tangents[d])
        explained, tried, across = _evaluate(points, weights, both, there, guesses, skull)
        if explained > gof:
            positions, moments, tangents = there, guesses, across
            gof, products, damping = explained, tried, damping / 4
        else:
            damping = max(8 * damping, 0.02)
    powers = np.empty(2)
    for d in range(2):
        a, b, i = dot(moments[d], tangents[d, 0]), dot(moments[d], tangents[d, 1]), 2 * d
        powers[d] = (
            a * a * products[i, i] + 2 * a * b * products[i, i + 1] + b * b * products[i + 1, i + 1]
        )
    return positions, moments, powers, gof


def scan_pair(bases: Matrix, positions: Matrix, pattern: Vector, first: int) -> list[int]:
    """Two sources, each in turn the best partner of the other: among a sample, then nearby.

    `bases` are each source's orthonormal patterns, (sources, k, rank).
    """
    chosen = [first, first]
    among = np.arange(0, len(bases), -(-len(bases) // _COARSE))
    sample = bases[among]
    for turn in range(1, 2 * _ROUNDS + 1):
        chosen[turn % 2] = int(among[_partner(sample, bases[chosen[1 - turn % 2]], pattern)])
    for turn in range(1, 2 * _ROUNDS + 1):
        offsets = positions - positions[chosen[turn % 2]]
        distances = np.einsum("ni,ni->n", offsets, offsets)
        among = np.argpartition(distances, min(_NEAR, len(bases) - 1))[:_NEAR]
        chosen[turn % 2] = int(among[_partner(bases[among], bases[chosen[1 - turn % 2]], pattern)])
    return chosen


def _partner(bases: Matrix, other: Matrix, pattern: Vector) -> int:
    """The source that explains most of what the patterns `other` leave."""
    count, k, rank = bases.shape
    wanted = np.vstack([other, pattern - other @ pattern @ other]).astype(bases.dtype)
    products = (bases.reshape(-1, rank) @ wanted.T).reshape(count, k, -1).astype(float)
    shared, along = products[..., :-1], products[..., -1:]
    apart = 1.001 * np.eye(k) - shared @ shared.transpose(0, 2, 1)
    return int((along * np.linalg.solve(apart, along)).sum(axis=(1, 2)).argmax())
