"""SISSY: `½‖x − As‖² + λ(‖Ts‖₁ + α‖s‖₁)` by ADMM, where T takes differences between neighbours.

A moment of free direction counts by its length. Each step solves `(AᵀA + ρP) s = b` with
`P = TᵀT + I` by the inversion lemma. P is so well conditioned that a few warm-started sweeps
of over-relaxation solve it sooner than its sparse factor, which fills in on a volume grid.
The steps are bound by memory, so they read only one large matrix, `P⁻¹Aᵀ`: `As` is `(P⁻¹Aᵀ)ᵀ Ps`.
"""

import numpy as np

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    clusters,
    dominant,
    gram,
    leading_dimensions,
)
from rtmeg.analyses.imaging.methods.graded import Graded
from rtmeg.kernels import kernel
from rtmeg.types import Indices, Matrix, Vector

_RELAXATION = 1.3
_SWEEPS, _EXACT_SWEEPS = 2, 24
_RHO_PER_LAMBDA = 300.0
_L0_CANDIDATES = (0.1, 0.05, 0.02, 0.01, 0.005, 0.002)


@kernel
def _relax(starts: Indices, neighbours: Indices, target: Matrix, x: Matrix, sweeps: int) -> None:
    """Move `x`, (sources, columns), towards the solution of `P x = target`."""
    total = np.empty(x.shape[1], x.dtype)
    for _ in range(sweeps):
        for i in range(len(x)):
            for c in range(len(total)):
                total[c] = target[i, c]
            for at in range(starts[i], starts[i + 1]):
                other = neighbours[at]
                for c in range(len(total)):
                    total[c] += x[other, c]
            share = _RELAXATION / (1 + starts[i + 1] - starts[i])
            for c in range(len(total)):
                x[i, c] += share * total[c] - _RELAXATION * x[i, c]


@kernel
def _relax_moments(
    starts: Indices, neighbours: Indices, target: Matrix, x: Matrix, axes: tuple[int, ...]
) -> None:
    """`_relax` for up to three columns, whose sums stay in registers.

    A tuple's length is part of its type, so the tests of `len(axes)` are settled when compiling.
    """
    k, relaxation = len(axes), np.float32(_RELAXATION)
    goal, flat = target.reshape(-1), x.reshape(-1)
    one, two, step = np.uint64(k > 1), np.uint64(k - 1), np.uint64(k)
    for _ in range(_SWEEPS):
        for i in range(len(x)):
            own = step * np.uint64(i)
            a, b, c = goal[own], goal[own + one], goal[own + two]
            at, stop = np.uint64(starts[i]), np.uint64(starts[i + 1])
            share = relaxation / np.float32(1 + starts[i + 1] - starts[i])
            while at < stop:
                other = step * np.uint64(neighbours[at])
                a, b, c = a + flat[other], b + flat[other + one], c + flat[other + two]
                at += np.uint64(1)
            flat[own] += share * a - relaxation * flat[own]
            if k > 1:
                flat[own + one] += share * b - relaxation * flat[own + one]
            if k > 2:
                flat[own + two] += share * c - relaxation * flat[own + two]


@kernel
def _roughen(starts: Indices, neighbours: Indices, x: Matrix, axes: tuple[int, ...]) -> Vector:
    """`P x`, flattened, for up to three columns."""
    k, flat = len(axes), x.reshape(-1)
    one, two, step, out = np.uint64(k > 1), np.uint64(k - 1), np.uint64(k), np.empty_like(flat)
    for i in range(len(x)):
        own, at, stop = step * np.uint64(i), np.uint64(starts[i]), np.uint64(starts[i + 1])
        count = np.float32(1 + starts[i + 1] - starts[i])
        a, b, c = count * flat[own], count * flat[own + one], count * flat[own + two]
        while at < stop:
            other = step * np.uint64(neighbours[at])
            a, b, c = a - flat[other], b - flat[other + one], c - flat[other + two]
            at += np.uint64(1)
        out[own], out[own + one], out[own + two] = a, b, c
    return out


@kernel
def _shrink(
    pairs: Indices,
    s: Matrix,
    thresholds: Vector,
    sparse: Matrix,
    dual: Matrix,
    target: Matrix,
    axes: tuple[int, ...],
) -> None:
    """Soft-threshold each `s[i] - s[j]`, or `s[i]` where j is -1; add their pull to `target`."""
    k, zero = np.uint64(len(axes)), np.float32(0)
    moments, kept, left, pulls = s.ravel(), sparse.ravel(), dual.ravel(), target.ravel()
    for e in range(len(pairs)):
        own, i, j = k * np.uint64(e), k * np.uint64(pairs[e, 0]), k * np.uint64(pairs[e, 1])
        paired, threshold, size = pairs[e, 1] >= 0, np.float32(thresholds[e]), zero
        for c in range(k):
            value = left[own + c] + moments[i + c] - (moments[j + c] if paired else zero)
            left[own + c] = value
            size += value * value
        share = np.float32(1) - threshold / np.sqrt(size) if size > threshold * threshold else zero
        for c in range(k):
            value = left[own + c]
            part = share * value
            kept[own + c], left[own + c] = part, value - part
            pulls[i + c] += part - (value - part)
            if paired:
                pulls[j + c] -= part - (value - part)


class Admm:
    """The solver's state for `n` sources of `k` components, kept from one problem to the next."""

    def __init__(self, edges: Indices, graph: tuple[Indices, Indices], n: int, k: int) -> None:
        self._graph, self._pairs = graph, (edges, np.column_stack([np.arange(n), np.full(n, -1)]))
        self.jumps, self._jump_dual = np.zeros((2, len(edges), k), np.float32)
        self.solution, self._dual, self._target, self._smooth = np.zeros((4, n, k), np.float32)

    def set_lead(self, lead: Matrix) -> None:
        """`lead` is (n, k, rank)."""
        columns = np.ascontiguousarray(lead.reshape(len(lead), -1), dtype=np.float32)
        smoothed = np.zeros_like(columns)
        _relax(*self._graph, columns, smoothed, _EXACT_SWEEPS)
        flat, smoothed = (m.reshape(-1, lead.shape[2]) for m in (columns, smoothed))
        self._power, self._directions = np.linalg.eigh((flat.T @ smoothed).astype(float))
        self._smoothed = Graded(smoothed.T)

    def solve(self, x: Vector, weight: float, alpha: Vector, iterations: int) -> float:
        """Iterate with λ = `weight` and each source's α; return the squared misfit of a unit `x`."""
        rho, (edges, nodes) = _RHO_PER_LAMBDA * weight, self._pairs
        gain = (self._directions / (self._power + rho)) @ self._directions.T
        on_edges, on_nodes = np.full(len(edges), weight / rho), alpha * weight / rho
        axes = tuple(range(self.solution.shape[1]))
        for _ in range(iterations):
            _relax_moments(*self._graph, self._target, self._smooth, axes)
            step = gain @ (x - self._smoothed.times(_roughen(*self._graph, self._smooth, axes)))
            s = self._smoothed.combined(step).reshape(self._smooth.shape)
            s += self._smooth
            self._target[:] = 0
            _shrink(edges, s, on_edges, self.jumps, self._jump_dual, self._target, axes)
            _shrink(nodes, s, on_nodes, self.solution, self._dual, self._target, axes)
        field = self._smoothed.times(_roughen(*self._graph, self.solution, axes))
        return float(((x - field) ** 2).sum())


class Sissy(Method):
    """Images the window's dominant pattern. It and each source's field are scaled to unit norm.

    The map is each source's share of the field, in units of noise.
    """

    def __init__(
        self, regularization: float | str, alpha: float, iterations: int, count: int
    ) -> None:
        self.alpha, self.iterations, self.count = alpha, iterations, count
        self._weights = _L0_CANDIDATES if isinstance(regularization, str) else (regularization,)
        self._solver: Admm | None = None
        self._previous = np.zeros(0)

    def prepare(self, model: Model) -> None:
        self._space = space = model.space
        norms = np.sqrt(np.linalg.eigvalsh(gram(model.lead))[:, -1])
        lead = model.lead / np.maximum(norms, 1e-9 * norms.max())[:, None, None]
        self._reduce = leading_dimensions(lead)
        lead = (lead.reshape(-1, lead.shape[2]) @ self._reduce.T).reshape(*lead.shape[:2], -1)
        if lead.shape[1] > 1:  # neighbours are compared along common axes
            lead = space.axes.transpose(0, 2, 1) @ lead
        self._solver = self._solver or Admm(space.edges, space.graph, *lead.shape[:2])
        self._solver.set_lead(lead)
        # Beyond a volume's rim the current is zero. Without those steps, sources drift to the rim.
        degrees = np.diff(space.graph[0])
        rim = np.maximum(np.median(degrees) - degrees, 0)
        self._alphas = self.alpha + rim * (len(space.vertices) == 1)

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        assert self._solver
        pattern, amplitude = dominant(data)
        if len(self._previous) == len(pattern) and pattern @ self._previous < 0:
            pattern = -pattern  # or the warm start would point the wrong way
        self._previous, solver, tried = pattern, self._solver, []
        for weight in self._weights:
            misfit = solver.solve(self._reduce @ pattern, weight, self._alphas, self.iterations)
            sizes = np.linalg.norm(solver.solution, axis=1)
            nonzero = solver.jumps.any(axis=1).sum() + self.alpha * np.count_nonzero(sizes)
            tried.append((misfit, nonzero, weight, sizes))
        # The L0 rule: the sparsest of the solutions that still explain the data.
        least = min(misfit for misfit, *_ in tried)
        fitting = [attempt for attempt in tried if attempt[0] <= 2 * least + 0.01]
        _, _, weight, sizes = min(fitting, key=lambda attempt: attempt[1])
        found = clusters(self._space, amplitude * sizes, self.count)
        return Estimate(amplitude * sizes, [source | {"lambda": weight} for source in found])
