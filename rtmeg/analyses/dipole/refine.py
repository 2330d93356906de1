"""Compiled kernels of the dipole fit. `points` are the coils in `fields.layers`.

Positions are relative to the sphere's centre.

A dipole is a `position` and a `moment`, with two `tangents` across its radius. The `columns` are
its field's derivatives by the moment along those tangents and by the position; `normal` and
`projections` are their products with each other and with the pattern.

Given a `skull`, the kernels correct the sphere's field by it and keep within it, and the tangents are
the axes that the sensors hear best. Each is compiled apart for None, so the sphere pays nothing.

The kernels are written as plain loops: array expressions take numba several times longer to compile.
"""

from math import sqrt

import numpy as np

from rtmeg.analyses.dipole.axes import heard_columns, whiten_six
from rtmeg.analyses.dipole.fields import coil_fields, set_across, turn_lead
from rtmeg.kernels import kernel
from rtmeg.localize.skull import MARGIN, Skull, add_difference, depth_at, keep_within
from rtmeg.stream.products import multiply
from rtmeg.types import Matrix, Vector

_TOLERANCE = 2e-5  # m
LONGEST_STEP = 0.02
_INNERMOST = 0.002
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
def _solve(normal: Matrix, projections: Vector, n: int) -> Vector:
    """The solution of the leading n normal equations."""
    work, out = normal.copy(), projections.copy()
    for i in range(n):
        for j in range(i + 1, n):
            factor = -work[j, i] / work[i, i]
            _add(work[j], factor, work[i])
            out[j] += factor * out[i]
    for i in range(n - 1, -1, -1):
        for k in range(i + 1, n):
            out[i] -= work[i, k] * out[k]
        out[i] /= work[i, i]
    return out


@kernel
def set_moment(moment: Vector, first: float, second: float, tangents: Matrix) -> None:
    for i in range(3):
        moment[i] = first * tangents[0, i] + second * tangents[1, i]


@kernel
def keep_inside(position: Vector, radius: float, skull: Skull | None) -> None:
    if skull is not None:
        keep_within(skull, position)
    else:
        depth = sqrt(dot(position, position))
        _set(position, min(max(depth, _INNERMOST), radius) / depth, position)


@kernel
def _room_left(position: Vector, radius: float, skull: Skull | None, outward: Vector) -> float:
    """How much farther out a source may lie. Sets the unit vector `outward`."""
    if skull is not None:
        return depth_at(skull, position, outward) - MARGIN
    distance = sqrt(dot(position, position))
    _set(outward, 1 / distance, position)
    return radius - distance


@kernel
def derivatives(
    points: Matrix,
    weights: Matrix,
    position: Vector,
    moment: Vector,
    tangents: Matrix,
    skull: Skull | None,
    pattern: Vector,
) -> Matrix:
    """The `columns`, (5, rank), for a guess at the moment. Sets `tangents`.

    `weights` is (rank, channels). The `pattern` serves `heard_columns`, and may be empty.
    """
    fields = np.empty((6, points.shape[2]))
    coil_fields(points, position, moment, fields)
    if skull is not None:
        add_difference(skull, position, moment, fields)
        return heard_columns(whiten_six(fields, weights), pattern, skull.heard, tangents)
    set_across(position, tangents)
    turn_lead(fields, tangents)
    return multiply(fields[1:], weights)


@kernel
def explain(
    columns: Matrix, pattern: Vector, moment: Vector, tangents: Matrix
) -> tuple[float, Matrix, Vector]:
    """Set the best `moment` for a unit `pattern`; return its `gof`, `normal` and `projections`."""
    normal, projections = np.empty((5, 5)), np.empty(5)
    for i in range(5):
        projections[i] = dot(columns[i], pattern)
        for j in range(i + 1):
            normal[i, j] = normal[j, i] = dot(columns[i], columns[j])
    mix = _solve(normal, projections, len(tangents))
    set_moment(moment, mix[0], mix[1], tangents)
    return mix[0] * projections[0] + mix[1] * projections[1], normal, projections


@kernel
def promised(columns: Matrix, pattern: Vector) -> float:
    """The `gof` after a full Gauss–Newton step, if the field were linear in the position."""
    normal, projections = multiply(columns, columns), np.empty(5)
    for i in range(5):
        projections[i] = dot(columns[i], pattern)
    return dot(_solve(normal, projections, 5), projections)


@kernel
def _propose(
    normal: Matrix,
    projections: Vector,
    position: Vector,
    radius: float,
    skull: Skull | None,
    damping: float,
) -> Vector:
    """A damped Gauss–Newton solution: the two tangential moments, then a step in position."""
    damped, size = normal.copy(), (normal[2, 2] + normal[3, 3] + normal[4, 4]) / 3
    for i in range(2, 5):
        damped[i, i] += damping * size
    solution = _solve(damped, projections, len(damped))
    outward = np.empty(3)
    if _room_left(position, radius, skull, outward) < _TOLERANCE and dot(outward, solution[2:]) > 0:
        # At the surface and heading out: move along it.
        for i in range(3):
            _add(damped[2 + i, 2:], 1e6 * size * outward[i], outward)
        solution = _solve(damped, projections, len(damped))
    return solution


@kernel
def gauss_newton(
    points: Matrix,
    weights: Matrix,
    pattern: Vector,
    position: Vector,
    radius: float,
    skull: Skull | None,
    known: Matrix,
) -> tuple[float, Vector, Vector, Matrix, Matrix]:
    """From `position` to the best dipole: its `gof`, `position`, `moment`, `tangents` and `columns`.

    In a sphere, `known` must be `fields.at_start` of the position.
    """
    moment, tangents = np.zeros(3), np.empty((2, 3))
    # First find a moment to linearise at.
    if skull is not None:
        columns = derivatives(points, weights, position, moment, tangents, skull, pattern)
        explain(columns, pattern, moment, tangents)
        columns = derivatives(points, weights, position, moment, tangents, skull, pattern)
    else:
        set_across(position, tangents)
        columns = known[:5].copy()
        explain(columns, pattern, moment, tangents)
        for i in range(2, 5):
            _set(columns[i], dot(moment, tangents[0]), known[i])
            _add(columns[i], dot(moment, tangents[1]), known[3 + i])
    gof, normal, projections = explain(columns, pattern, moment, tangents)
    damping = 1e-6
    for _ in range(_MOST_EVALUATIONS):
        solution = _propose(normal, projections, position, radius, skull, damping)
        step, there, guess, across = solution[2:], position.copy(), moment.copy(), tangents.copy()
        length = sqrt(dot(step, step))
        _add(there, min(1.0, LONGEST_STEP / length), step)
        keep_inside(there, radius, skull)
        if length < LONGEST_STEP:
            set_moment(guess, solution[0], solution[1], tangents)
        _set(step, -1.0, position)
        _add(step, 1.0, there)
        if not sqrt(dot(step, step)) > _TOLERANCE:
            break
        tried = derivatives(points, weights, there, guess, across, skull, pattern)
        explained, products, along = explain(tried, pattern, guess, across)
        if explained > gof:
            position, moment, tangents, columns = there, guess, across, tried
            gof, normal, projections, damping = explained, products, along, damping / 4
        else:
            damping = max(8 * damping, 0.05)
    return gof, position, moment, tangents, columns
