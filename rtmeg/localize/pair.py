"""Two dipoles for one pattern: refined together in a sphere, or in turn on a source space."""

from math import sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.localize.refine import INNERMOST, LONGEST_STEP, derivatives, dot
from rtmeg.localize.spread import invert
from rtmeg.stream.products import multiply
from rtmeg.types import Indices, Matrix, Vector

_MOST_STEPS = 14
_TOLERANCE = 2e-4  # m
_COARSE, _NEAR, _ROUNDS = 800, 120, 4


@kernel
def _evaluate(
    points: Matrix, bounds: Indices, weights: Matrix, both: Matrix, states: Matrix
) -> tuple[float, Matrix]:
    """Give `states` (2, 4, 3) their best moments; return the share explained and `both`'s products.

    `both` (11, rank) receives the four moments' fields and the six slopes. Its last row is the pattern.
    """
    for d in range(2):
        columns = derivatives(points, bounds, weights, states[d])
        for i in range(5):
            row = both[2 * d + i if i < 2 else 2 + 3 * d + i]
            for c in range(len(row)):
                row[c] = columns[i, c]
    products = multiply(both, both)
    inverse, explained = invert(products[:4, :4].copy()), 0.0
    for d in range(2):
        first, second = dot(inverse[2 * d], products[10]), dot(inverse[2 * d + 1], products[10])
        explained += first * products[10, 2 * d] + second * products[10, 2 * d + 1]
        for i in range(3):
            states[d, 1, i] = first * states[d, 2, i] + second * states[d, 3, i]
    return explained, products


@kernel
def refine_pair(
    points: Matrix, bounds: Indices, weights: Matrix, pattern: Vector, states: Matrix, radius: float
) -> tuple[float, float, float]:
    """Move both `states` by damped Gauss–Newton; return the share explained and each one's power."""
    both = np.empty((11, len(pattern)))
    for c in range(len(pattern)):
        both[10, c] = pattern[c]
    _evaluate(points, bounds, weights, both, states)  # finds moments to linearise at
    goodness, products = _evaluate(points, bounds, weights, both, states)
    damping, step = 1e-3, np.empty(10)
    for _ in range(_MOST_STEPS):
        damped, trial = products[:10, :10].copy(), states.copy()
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
                trial[d, 0, i] += min(1.0, LONGEST_STEP / length) * step[4 + 3 * d + i]
                if length < LONGEST_STEP:
                    moment = step[2 * d] * states[d, 2, i] + step[2 * d + 1] * states[d, 3, i]
                    trial[d, 1, i] = moment
            depth = sqrt(dot(trial[d, 0], trial[d, 0]))
            for i in range(3):
                trial[d, 0, i] *= min(max(depth, INNERMOST), radius) / depth
        explained, tried = _evaluate(points, bounds, weights, both, trial)
        if explained > goodness:
            goodness, products, damping = explained, tried, damping / 4
            for d in range(2):
                for row in range(4):
                    for i in range(3):
                        states[d, row, i] = trial[d, row, i]
        else:
            damping = max(8 * damping, 0.02)
    return goodness, _power(products, states, 0), _power(products, states, 1)


@kernel
def _power(products: Matrix, states: Matrix, d: int) -> float:
    a, b, i = dot(states[d, 1], states[d, 2]), dot(states[d, 1], states[d, 3]), 2 * d
    return a * a * products[i, i] + 2 * a * b * products[i, i + 1] + b * b * products[i + 1, i + 1]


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
