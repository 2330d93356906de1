"""Compiled kernels of the dipole fit. Positions are relative to the sphere's centre.

They are written as plain loops: array expressions take numba several times longer to compile.
"""

from math import sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.physics.sphere import integrate, point_fields
from rtmeg.stream.products import multiply
from rtmeg.types import Indices, Matrix, Vector

_TOLERANCE = 2e-5  # m
_LONGEST_STEP = 0.02
_INNERMOST = 0.002
_MOST_EVALUATIONS = 40


@kernel
def _dot(a: Vector, b: Vector) -> float:
    total = 0.0
    for i in range(len(a)):
        total += a[i] * b[i]
    return total


@kernel
def _set(out: Vector, scale: float, values: Vector) -> None:
    for i in range(len(out)):
        out[i] = scale * values[i]


@kernel
def _add(out: Vector, scale: float, values: Vector) -> None:
    for i in range(len(out)):
        out[i] += scale * values[i]


@kernel
def dominant_pattern(window: Matrix, pattern: Vector) -> tuple[float, float]:
    """Put the first singular vector into `pattern`; return its RMS amplitude and share of the power.

    Its sign is that of the sample at which it is strongest.
    """
    rank, n = window.shape
    course = np.zeros(n)
    for row in range(rank):
        for t in range(n):
            course[t] += window[row, t] * window[row, t]
    total, strongest = 0.0, 0
    for t in range(n):
        total += course[t]
        strongest = t if course[t] > course[strongest] else strongest
    for row in range(rank):
        pattern[row] = window[row, strongest]
    power = 0.0
    for remaining in range(100, -1, -1):
        _set(pattern, 1 / sqrt(_dot(pattern, pattern)), pattern)
        _set(course, pattern[0], window[0])
        for row in range(1, rank):
            _add(course, pattern[row], window[row])
        previous, power = power, _dot(course, course)
        if n == 1 or not remaining or not power - previous > 1e-8 * power:
            break
        for row in range(rank):
            pattern[row] = _dot(window[row], course)
    peak = 0.0
    for t in range(n):
        peak = course[t] if abs(course[t]) > abs(peak) else peak
    _set(pattern, -1.0 if peak < 0 else 1.0, pattern)
    return sqrt(power / n), power / total


@kernel
def _solve(system: Matrix, n: int, out: Vector) -> float:
    """Solve the leading n equations of a (5, 6) system into `out`; return their determinant."""
    work = np.empty((5, 6))
    for i in range(n):
        _set(work[i], 1.0, system[i])
    determinant = 1.0
    for i in range(n):
        determinant *= work[i, i]
        for j in range(i + 1, n):
            _add(work[j], -work[j, i] / work[i, i], work[i])
    for i in range(n - 1, -1, -1):
        value = work[i, 5]
        for k in range(i + 1, n):
            value -= work[i, k] * out[k]
        out[i] = value / work[i, i]
    return determinant


@kernel
def _set_across(p: Vector, across: Matrix) -> None:
    """Two unit vectors across the radius through `p`."""
    scale = 1 / sqrt(_dot(p, p))
    x, y, z = scale * p[0], scale * p[1], scale * p[2]
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    across[0, 0], across[0, 1], across[0, 2] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
    across[1, 0], across[1, 1], across[1, 2] = x * y * a, sign + y * y * a, -y


@kernel
def evaluate(
    points: Matrix, bounds: Indices, weights: Matrix, pattern: Vector, state: Matrix, system: Matrix
) -> float:
    """The share of a unit `pattern` that a dipole explains. `weights` is (rank, channels).

    `state` holds rows for the position, a guess at the moment, and two more. The guess becomes
    the best moment and the two become its tangential directions. `system` (5, 6) receives the
    normal equations for the moment along those and a step in position, linearised at the guess.
    """
    n = len(bounds) - 1
    fields = np.empty((6, points.shape[1]))
    point_fields(points, state[0], state[1], fields)
    if points.shape[1] > n:
        summed = np.empty((6, n))
        integrate(fields, bounds, summed)
        fields = summed
    _set_across(state[0], state[2:])
    for c in range(n):
        x, y, z = fields[0, c], fields[1, c], fields[2, c]
        fields[1, c] = state[2, 0] * x + state[2, 1] * y + state[2, 2] * z
        fields[2, c] = state[3, 0] * x + state[3, 1] * y + state[3, 2] * z
    columns = multiply(fields[1:], weights)
    for i in range(5):
        system[i, 5] = _dot(columns[i], pattern)
        for j in range(i + 1):
            system[i, j] = system[j, i] = _dot(columns[i], columns[j])
    mix = np.empty(5)
    _solve(system, len(state) - 2, mix)
    _set(state[1], mix[0], state[2])
    _add(state[1], mix[1], state[3])
    return mix[0] * system[0, 5] + mix[1] * system[1, 5]


@kernel
def position_precision(system: Matrix) -> float:
    """Determinant of the information on position, with the moment unknown, at unit noise."""
    moment = system[0, 0] * system[1, 1] - system[0, 1] * system[1, 0]
    return _solve(system, len(system), np.empty(5)) / moment


@kernel
def _propose(system: Matrix, state: Matrix, radius: float, damping: float, trial: Matrix) -> float:
    """Fill `trial` with a damped Gauss–Newton move within the sphere; return its length."""
    damped, solution, p = np.empty((5, 6)), np.empty(5), state[0]
    step, size = solution[2:], (system[2, 2] + system[3, 3] + system[4, 4]) / 3
    for i in range(5):
        _set(damped[i], 1.0, system[i])
        damped[i, i] += damping * size if i > 1 else 0.0
    _solve(damped, len(system), solution)
    if _dot(p, step) > 0 and sqrt(_dot(p, p)) > radius - _TOLERANCE:
        # At the surface and heading out: move along it.
        for i in range(3):
            _add(damped[2 + i, 2:5], 1e6 * size * p[i] / (radius * radius), p)
        _solve(damped, len(system), solution)
    length = sqrt(_dot(step, step))
    _set(trial[0], 1.0, p)
    _add(trial[0], min(1.0, _LONGEST_STEP / length), step)
    depth = sqrt(_dot(trial[0], trial[0]))
    _set(trial[0], min(max(depth, _INNERMOST), radius) / depth, trial[0])
    _set(trial[1], 1.0, state[1])
    if length < _LONGEST_STEP:
        _set(trial[1], solution[0], state[2])
        _add(trial[1], solution[1], state[3])
    _set(step, -1.0, p)
    _add(step, 1.0, trial[0])
    return sqrt(_dot(step, step))


@kernel
def gauss_newton(
    points: Matrix, bounds: Indices, weights: Matrix, pattern: Vector, state: Matrix, radius: float
) -> tuple[float, float]:
    """Move `state` to the best dipole; return its goodness and `position_precision`."""
    system, trial, tried = np.empty((5, 6)), np.empty((4, 3)), np.empty((5, 6))
    evaluate(points, bounds, weights, pattern, state, system)  # finds a moment to linearise at
    goodness = evaluate(points, bounds, weights, pattern, state, system)
    damping = 1e-6
    for _ in range(_MOST_EVALUATIONS):
        if not _propose(system, state, radius, damping, trial) > _TOLERANCE:
            break
        explained = evaluate(points, bounds, weights, pattern, trial, tried)
        if explained > goodness:
            system, tried, goodness, damping = tried, system, explained, damping / 4
            for row in range(4):
                _set(state[row], 1.0, trial[row])
        else:
            damping = max(8 * damping, 0.05)
    return goodness, position_precision(system)
