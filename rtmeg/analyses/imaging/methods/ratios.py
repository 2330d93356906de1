"""The best direction of every source: eigenproblems of up to three axes, too small for LAPACK."""

from math import copysign, sqrt

import numpy as np

from rtmeg.kernels import kernel
from rtmeg.types import Matrix, Vector

_SWEEPS = 12  # convergence is quadratic, and takes about four


def largest_ratio(above: Matrix, below: Matrix) -> tuple[Vector, Matrix]:
    """Per source, the most of `v·above·v / v·below·v`, and the `v` with `v·below·v = 1`."""
    values, vectors = np.empty(len(below)), np.empty(below.shape[:2])
    above, below = (np.require(m, float, ["C", "W"]) for m in (above, below))
    solve_ratios(above, below, values, vectors, tuple(range(below.shape[1])))
    return values, vectors


@kernel
def row_products(rows: Matrix) -> Matrix:
    """The products of each source's rows with one another, (n, k, k)."""
    n, k, size = rows.shape
    out = np.empty((n, k, k))
    for s in range(n):
        for i in range(k):
            for j in range(i + 1):
                total = 0.0
                for c in range(size):
                    total += rows[s, i, c] * rows[s, j, c]
                out[s, i, j] = out[s, j, i] = total
    return out


@kernel
def solve_ratios(
    above: Matrix, below: Matrix, values: Vector, vectors: Matrix, axes: tuple[int, ...]
) -> None:
    """Gram–Schmidt under `below`, and then Jacobi's rotations until `above` is diagonal.

    The number of `axes` is part of their type, so the loops over them are unrolled.
    """
    n, k = len(below), len(axes)
    basis, form, image = np.empty((k, k)), np.empty((k, k)), np.empty(k)
    for s in range(n):
        floor = 1e-300
        for i in range(k):
            floor += 1e-12 * below[s, i, i]
            for j in range(k):
                basis[i, j] = i == j
        for i in range(k):
            size = 0.0
            for a in range(k):
                total = floor * basis[i, a]
                for b in range(i + 1):
                    total += basis[i, b] * below[s, b, a]
                image[a] = total
                size += total * basis[i, a]
            scale = 1 / sqrt(floor if size < floor else size)
            for a in range(i + 1):
                basis[i, a] *= scale
            for j in range(i + 1, k):
                overlap = 0.0
                for a in range(k):
                    overlap += basis[j, a] * image[a]
                for a in range(i + 1):
                    basis[j, a] -= overlap * scale * basis[i, a]
            for j in range(i + 1):
                total = 0.0
                for a in range(i + 1):
                    for b in range(j + 1):
                        total += basis[i, a] * above[s, a, b] * basis[j, b]
                form[i, j] = form[j, i] = total
        for _ in range(_SWEEPS):
            turned = False
            for i in range(1, k):
                for j in range(i):
                    off, gap = form[i, j], form[i, i] - form[j, j]
                    if abs(off) <= 1e-16 * (abs(form[i, i]) + abs(form[j, j])):
                        continue
                    turned, ratio = True, gap / (2 * off)
                    tangent = copysign(1 / (abs(ratio) + sqrt(1 + ratio * ratio)), ratio)
                    cosine = 1 / sqrt(1 + tangent * tangent)
                    sine = tangent * cosine
                    form[i, i] += tangent * off
                    form[j, j] -= tangent * off
                    form[i, j] = form[j, i] = 0.0
                    for a in range(k):
                        p, q = basis[j, a], basis[i, a]
                        basis[j, a], basis[i, a] = cosine * p - sine * q, sine * p + cosine * q
                        if a != i and a != j:
                            p, q = form[j, a], form[i, a]
                            form[j, a] = form[a, j] = cosine * p - sine * q
                            form[i, a] = form[a, i] = sine * p + cosine * q
            if not turned:
                break
        best = 0
        for i in range(1, k):
            if form[i, i] >= form[best, best]:
                best = i
        values[s] = form[best, best]
        for a in range(k):
            vectors[s, a] = basis[best, a]
