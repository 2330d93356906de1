"""A Gibbs sampler for sources that are each either silent or Gaussian, in noise of unknown variance.

A sweep draws every source given the others' amplitudes, and then the noise variance. That alone
sticks: a neighbour of the true source explains the field, and neither can take over from the
other. So each sweep also tries shifts, births and deaths with all amplitudes integrated out.
"""

from math import exp, log, sqrt
from typing import NamedTuple

import numpy as np

from rtmeg.analyses.imaging.methods.common import (
    Estimate,
    Method,
    Model,
    audible_axes,
    clusters,
    dominant,
    leading_dimensions,
    orthonormal,
)
from rtmeg.kernels import kernel
from rtmeg.types import Indices, Matrix, Vector

_CHAINS = 4
_MOST_ACTIVE = 24
_MOVES = 120  # per sweep
_EXPECTED_ACTIVE = 2.0
_MODEL_ERROR = 0.05  # of the field's norm: no finer misfit is worth another source


class Prior(NamedTuple):
    odds: float  # of a source being active
    variance: float  # of an active source's amplitudes
    noise_scale: float  # of the inverse-gamma prior, of shape 1, on the noise variance


@kernel
def _evidence(
    bases: Matrix, along: Matrix, active: Indices, m: int, ratio: float, noise: float, work: Matrix
) -> float:
    """Log likelihood of the first `m` active sources, up to a constant; `ratio` is noise / variance.

    `work` receives the Cholesky factor of their loaded Gram matrix and, in its last row, the data.
    """
    k, total = bases.shape[1], 0.0
    for a in range(m * k):
        row = bases[active[a // k], a % k]
        for b in range(a + 1):
            other, product = bases[active[b // k], b % k], np.float32(0.0)
            for r in range(len(row)):
                product += row[r] * other[r]
            value = float(product) + (ratio if a == b else 0.0)
            for c in range(b):
                value -= work[a, c] * work[b, c]
            work[a, b] = sqrt(max(value, 1e-3 * ratio)) if a == b else value / work[b, b]
        value = along[active[a // k], a % k]
        for c in range(a):
            value -= work[a, c] * work[-1, c]
        work[-1, a] = value / work[a, a]
        total += 0.5 * (work[-1, a] ** 2 / noise + log(ratio)) - log(work[a, a])
    return total


@kernel
def _rearrange(
    bases: Matrix,
    along: Matrix,
    starts: Indices,
    neighbours: Indices,
    active: Indices,
    m: int,
    prior: Prior,
    noise: float,
    work: Matrix,
) -> int:
    """One Metropolis shift, birth or death among the first `m` of `active`; returns the new `m`."""
    n, move, after = len(bases), np.random.random(), m
    if m:  # any active source may be the one that moves
        slot = int(np.random.random() * m)
        active[slot], active[m - 1] = active[m - 1], active[slot]
    was = new = active[max(m - 1, 0)]
    if move < 0.1:
        new, after, odds = int(np.random.random() * n), m + 1, prior.odds * n / (m + 1)
    elif move < 0.2:
        new, after, odds = -1, m - 1, m / (prior.odds * n)
    elif m and starts[was + 1] > starts[was]:
        for _ in range(1 + int(3 * np.random.random())):
            new = neighbours[
                starts[new] + int(np.random.random() * (starts[new + 1] - starts[new]))
            ]
        odds = (starts[was + 1] - starts[was]) / (starts[new + 1] - starts[new])
    else:
        return m
    for j in range(m):
        if active[j] == new:
            return m
    if not 0 <= after <= len(active):
        return m
    ratio = noise / prior.variance
    if work[-1, -1] != work[-1, -1]:  # the corner keeps the present evidence; NaN if unknown
        work[-1, -1] = _evidence(bases, along, active, m, ratio, noise, work)
    if new >= 0:
        active[after - 1] = new
    evidence = _evidence(bases, along, active, after, ratio, noise, work)
    if log(np.random.random() / odds) < evidence - work[-1, -1]:
        work[-1, -1] = evidence
        return after
    if after == m:
        active[m - 1] = was
    return m


@kernel
def _move_field(residual: Vector, pattern: Vector, amount: float) -> None:
    for r in range(len(residual)):
        residual[r] += amount * pattern[r]


@kernel
def _sweep(
    bases: Matrix, residual: Vector, s: Matrix, active: Indices, m: int, prior: Prior, noise: float
) -> int:
    """Draw each source given the others' amplitudes `s`; returns how many are active."""
    n, k, rank = bases.shape
    shrink, seen = prior.variance / (prior.variance + noise), np.zeros(k)
    base, count = log(prior.odds) + 0.5 * k * log(1 - shrink), 0
    for i in range(n):
        if s[i, 0] != 0:
            m -= 1
            for c in range(k):
                _move_field(residual, bases[i, c], s[i, c])
                s[i, c] = 0.0
        log_odds = base
        for c in range(k):
            row, product = bases[i, c], np.float32(0.0)
            for r in range(rank):
                product += row[r] * residual[r]
            seen[c] = product
            log_odds += 0.5 * shrink * product * product / noise
        if m < len(active) and log_odds > -30 and np.random.random() * (1 + exp(-log_odds)) < 1:
            active[count], count, m = i, count + 1, m + 1
            for c in range(k):
                s[i, c] = shrink * seen[c] + sqrt(shrink * noise) * np.random.standard_normal()
                _move_field(residual, bases[i, c], -s[i, c])
    return m


@kernel
def run_chain(
    bases: Matrix,
    along: Matrix,
    x: Vector,
    starts: Indices,
    neighbours: Indices,
    prior: Prior,
    seed: int,
    trace: Vector,
    sums: Matrix,
) -> None:
    """One sweep per item of `trace`, which receives the log noise variance.

    Over the second half, `sums` (2, sources) gains each source's activity and amplitude.
    `bases` (sources, k, rank) are orthonormal within a source, and `along` is `bases @ x`.
    """
    np.random.seed(seed)
    n, k, rank = bases.shape
    active, s = np.zeros(min(n, _MOST_ACTIVE), np.int64), np.zeros((n, k))
    work, residual = (
        np.zeros((k * len(active) + 1, k * len(active) + 1)),
        np.zeros(rank, np.float32),
    )
    m, noise = np.int64(0), 1.0 / rank  # a literal 0 would have the callees compiled twice
    for step in range(len(trace)):
        for j in range(m):
            for c in range(k):
                s[active[j], c] = 0.0
        work[-1, -1] = np.nan
        for _ in range(_MOVES):
            m = _rearrange(bases, along, starts, neighbours, active, m, prior, noise, work)
        _evidence(bases, along, active, m, noise / prior.variance, noise, work)
        for r in range(rank):
            residual[r] = x[r]
        for a in range(m * k - 1, -1, -1):  # all amplitudes at once, by back-substitution
            value = work[-1, a] + sqrt(noise) * np.random.standard_normal()
            for b in range(a + 1, m * k):
                value -= work[b, a] * s[active[b // k], b % k]
            s[active[a // k], a % k] = value / work[a, a]
            _move_field(residual, bases[active[a // k], a % k], -value / work[a, a])
        m = _sweep(bases, residual, s, active, m, prior, noise)
        misfit, draw = 0.0, 0.0
        for r in range(rank + 2):
            misfit += residual[r] ** 2 if r < rank else 0.0
            draw += np.random.standard_normal() ** 2
        noise = (2 * prior.noise_scale + misfit) / draw
        trace[step] = log(noise)
        for j in range(m if 2 * step >= len(trace) else 0):
            power = 0.0
            for c in range(k):
                power += s[active[j], c] ** 2
            sums[0, active[j]] += 1
            sums[1, active[j]] += sqrt(power)


def sample_sources(
    bases: Matrix, graph: tuple[Indices, Indices], x: Vector, prior: Prior, sweeps: int, seed: int
) -> tuple[Vector, Vector, float]:
    """Each source's probability of being active and mean amplitude, and the chains' split R-hat."""
    traces, sums = np.zeros((_CHAINS, 4 * max(2, sweeps // 4))), np.zeros((2, len(bases)))
    along = (bases.reshape(-1, len(x)) @ x.astype(np.float32)).reshape(bases.shape[:2])
    for number, trace in enumerate(traces):
        run_chain(bases, along, x, *graph, prior, (_CHAINS * seed + number) % 2**32, trace, sums)
    halves = traces[:, traces.shape[1] // 2 :].reshape(2 * _CHAINS, -1)
    within, between = halves.var(axis=1, ddof=1).mean(), halves.mean(axis=1).var(ddof=1)
    rhat = sqrt(1 - 1 / halves.shape[1] + between / within)
    return sums[0] / halves.size, sums[1] / halves.size, rhat


class Gibbs(Method):
    """Images the window's dominant pattern. The map is each source's probability of being active."""

    def __init__(self, sweeps: int, count: int) -> None:
        self.sweeps, self.count = sweeps, count

    def prepare(self, model: Model) -> None:
        self._space = model.space
        bases = orthonormal(model.lead, audible_axes(model.kinds[model.good]))[0]
        self._reduce = leading_dimensions(bases)
        reduced = bases.reshape(-1, bases.shape[2]) @ self._reduce.T
        self._bases = reduced.reshape(*bases.shape[:2], -1).astype(np.float32)
        n, k, _ = bases.shape
        self._prior = Prior(_EXPECTED_ACTIVE / n, 0.5 / k, 0.5 * _MODEL_ERROR**2)

    def __call__(self, data: Matrix, sample: int = 0) -> Estimate:
        pattern, amplitude = dominant(data)
        space, x = self._space, self._reduce @ pattern
        active, sizes, rhat = sample_sources(
            self._bases, space.graph, x, self._prior, self.sweeps, sample
        )
        found = clusters(space, amplitude * sizes, self.count)
        return Estimate(
            active,
            [s | {"probability": float(active[s["index"]]), "rhat": rhat} for s in found],
        )
