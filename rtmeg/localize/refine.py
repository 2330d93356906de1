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
LONGEST_STEP = 0.02
INNERMOST = 0.002
_MOST_EVALUATIONS = 40


@kernel
def dot(a: Vector, b: Vector) -> float:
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
def _there_and_back(window: Matrix, course: Vector, pattern: Vector, out: Vector) -> None:
    """`pattern = window @ course` and `out = pattern @ window`, in one pass over four rows at a time."""
    rank, n = window.shape
    for t in range(n):
        out[t] = 0.0
    for i in range(0, rank - 3, 4):
        a = b = c = d = 0.0
        w, x, y, z = window[i], window[i + 1], window[i + 2], window[i + 3]
        for t in range(n):
            v = course[t]
            a, b, c, d = a + w[t] * v, b + x[t] * v, c + y[t] * v, d + z[t] * v
        pattern[i], pattern[i + 1], pattern[i + 2], pattern[i + 3] = a, b, c, d
        for t in range(n):
            out[t] += a * w[t] + b * x[t] + c * y[t] + d * z[t]
    for i in range(rank - rank % 4, rank):
        pattern[i] = dot(window[i], course)
        _add(out, pattern[i], window[i])


@kernel
def dominant_pattern(window: Matrix, pattern: Vector) -> tuple[float, float]:
    """Put the first singular vector into `pattern`; return its RMS amplitude and share of the power.

    Its sign is that of the sample at which it is strongest.
    """
    return dominant_component(window, pattern, np.empty(window.shape[1]))


@kernel
def dominant_component(window: Matrix, pattern: Vector, course: Vector) -> tuple[float, float]:
    """As `dominant_pattern`, and put the pattern's time course into `course`, at unit norm."""
    rank, n = window.shape
    for t in range(n):
        course[t] = 0.0
    for row in range(rank):
        for t in range(n):
            course[t] += window[row, t] * window[row, t]
    total, strongest = 0.0, 0
    for t in range(n):
        total += course[t]
        strongest = t if course[t] > course[strongest] else strongest
    earlier, power = np.zeros(n), 0.0
    earlier[strongest] = 1.0
    for _ in range(101):
        _there_and_back(window, earlier, pattern, course)
        scale = 1 / sqrt(dot(pattern, pattern))
        _set(pattern, scale, pattern)
        _set(course, scale, course)
        previous, power = power, dot(course, course)
        if n == 1 or not power - previous > 1e-8 * power:
            break
        _set(earlier, 1.0, course)
    peak = 0.0
    for t in range(n):
        peak = course[t] if abs(course[t]) > abs(peak) else peak
    _set(pattern, -1.0 if peak < 0 else 1.0, pattern)
    _set(course, (-1.0 if peak < 0 else 1.0) / sqrt(power), course)
    return sqrt(power / n), power / total


@kernel
def _solve(system: Matrix, n: int, out: Vector) -> None:
    """Solve the leading n equations of a (5, 6) system into `out`."""
    work = np.empty((5, 6))
    for i in range(n):
        _set(work[i], 1.0, system[i])
    for i in range(n):
        for j in range(i + 1, n):
            _add(work[j], -work[j, i] / work[i, i], work[i])
    for i in range(n - 1, -1, -1):
        value = work[i, 5]
        for k in range(i + 1, n):
            value -= work[i, k] * out[k]
        out[i] = value / work[i, i]


@kernel
def _set_across(p: Vector, across: Matrix) -> None:
    """Two unit vectors across the radius through `p`."""
    scale = 1 / sqrt(dot(p, p))
    x, y, z = scale * p[0], scale * p[1], scale * p[2]
    sign = 1.0 if z >= 0 else -1.0
    a = -1.0 / (sign + z)
    across[0, 0], across[0, 1], across[0, 2] = 1 + sign * x * x * a, sign * x * y * a, -sign * x
    across[1, 0], across[1, 1], across[1, 2] = x * y * a, sign + y * y * a, -y


@kernel
def derivatives(points: Matrix, bounds: Indices, weights: Matrix, state: Matrix) -> Matrix:
    """The field's change with two tangential moments and with the position, (5, rank).

    `weights` is (rank, channels). `state` holds rows for the position, a guess at the moment, and
    two more, which become its tangential directions.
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
    return multiply(fields[1:], weights)


@kernel
def explain(columns: Matrix, pattern: Vector, state: Matrix, system: Matrix) -> float:
    """The share of a unit `pattern` that a dipole with those `derivatives` explains.

    The guess in `state` becomes the best moment. `system` (5, 6) receives the normal equations for
    the moment and a step in position, linearised at the guess.
    """
    for i in range(5):
        system[i, 5] = dot(columns[i], pattern)
        for j in range(i + 1):
            system[i, j] = system[j, i] = dot(columns[i], columns[j])
    mix = np.empty(5)
    _solve(system, len(state) - 2, mix)
    _set(state[1], mix[0], state[2])
    _add(state[1], mix[1], state[3])
    return mix[0] * system[0, 5] + mix[1] * system[1, 5]


@kernel
def _propose(system: Matrix, state: Matrix, radius: float, damping: float, trial: Matrix) -> float:
    """Fill `trial` with a damped Gauss–Newton move within the sphere; return its length."""
    damped, solution, p = np.empty((5, 6)), np.empty(5), state[0]
    step, size = solution[2:], (system[2, 2] + system[3, 3] + system[4, 4]) / 3
    for i in range(5):
        _set(damped[i], 1.0, system[i])
        damped[i, i] += damping * size if i > 1 else 0.0
    _solve(damped, len(system), solution)
    if dot(p, step) > 0 and sqrt(dot(p, p)) > radius - _TOLERANCE:
        # At the surface and heading out: move along it.
        for i in range(3):
            _add(damped[2 + i, 2:5], 1e6 * size * p[i] / (radius * radius), p)
        _solve(damped, len(system), solution)
    length = sqrt(dot(step, step))
    _set(trial[0], 1.0, p)
    _add(trial[0], min(1.0, LONGEST_STEP / length), step)
    depth = sqrt(dot(trial[0], trial[0]))
    _set(trial[0], min(max(depth, INNERMOST), radius) / depth, trial[0])
    _set(trial[1], 1.0, state[1])
    if length < LONGEST_STEP:
        _set(trial[1], solution[0], state[2])
        _add(trial[1], solution[1], state[3])
    _set(step, -1.0, p)
    _add(step, 1.0, trial[0])
    return sqrt(dot(step, step))


@kernel
def gauss_newton(
    points: Matrix, bounds: Indices, weights: Matrix, pattern: Vector, state: Matrix, radius: float
) -> tuple[float, Matrix]:
    """Move `state` to the best dipole; return its goodness and its `derivatives`."""
    system, trial, tried = np.empty((5, 6)), np.empty((4, 3)), np.empty((5, 6))
    # The first finds a moment to linearise at.
    explain(derivatives(points, bounds, weights, state), pattern, state, system)
    columns = derivatives(points, bounds, weights, state)
    goodness = explain(columns, pattern, state, system)
    damping = 1e-6
    for _ in range(_MOST_EVALUATIONS):
        if not _propose(system, state, radius, damping, trial) > _TOLERANCE:
            break
        there = derivatives(points, bounds, weights, trial)
        explained = explain(there, pattern, trial, tried)
        if explained > goodness:
            columns = there
            system, tried, goodness, damping = tried, system, explained, damping / 4
            for row in range(4):
                _set(state[row], 1.0, trial[row])
        else:
            damping = max(8 * damping, 0.05)
    return goodness, columns
