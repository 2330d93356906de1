from itertools import combinations

import cvxpy
import numpy as np
import pytest
from scipy.linalg import eigh
from scipy.stats import invgamma, levy_stable

from hardware_drivers.simulator.sources import stable_noise
from rtmeg.analyses.imaging.methods.common import Model
from rtmeg.analyses.imaging.methods.gibbs import Prior, sample_sources
from rtmeg.analyses.imaging.methods.lcmv import Lcmv
from rtmeg.analyses.imaging.methods.linear import choose_lambda
from rtmeg.analyses.imaging.methods.sissy import Admm
from rtmeg.analyses.imaging.methods.wigner import Plane, analytic
from rtmeg.localize.space import SourceSpace
from rtmeg.physics.shells import shell_gains


def row_of_sources(n, k, sensors, width, seed=0):
    """Sources on a line, whose patterns overlap with their neighbours'."""
    offsets = np.linspace(0, 1, n)[:, None, None] - np.linspace(0, 1, sensors)
    lead = np.exp(-((offsets / width) ** 2)) * offsets ** np.arange(k)[:, None]
    lead += 0.01 * np.random.default_rng(seed).standard_normal(lead.shape)
    edges = np.column_stack([np.arange(n - 1), np.arange(1, n)])
    space = SourceSpace(np.zeros((n, 3)), np.arange(0), lead, lead, edges, ())
    return lead / np.linalg.norm(lead, axis=2, keepdims=True), space


@pytest.mark.parametrize("k", [1, 3])
def test_sissy_reaches_a_convex_solvers_objective(k):
    lead, space = row_of_sources(60, k, 16, 0.15)
    x = lead[15:22, 0].sum(axis=0) - lead[40:44, -1].sum(axis=0)
    x = x / np.linalg.norm(x) + 0.01 * np.random.default_rng(1).standard_normal(16)
    s = cvxpy.Variable((60, k))
    misfit = cvxpy.sum_squares(x - sum(s[:, c] @ lead[:, c] for c in range(k)))
    penalty = cvxpy.sum(cvxpy.norm(s[1:] - s[:-1], axis=1)) + 0.1 * cvxpy.sum(cvxpy.norm(s, axis=1))
    objective = 0.5 * misfit + 0.02 * penalty
    best = cvxpy.Problem(cvxpy.Minimize(objective)).solve()
    solver = Admm(space.edges, space.graph, 60, k)
    solver.set_lead(lead)
    for _ in range(20):  # as over windows, each starting from the last
        solver.solve(x, 0.02, np.full(60, 0.1), 100)
    s.value = solver.solution.astype(float)
    assert objective.value == pytest.approx(best, rel=1e-3)


@pytest.mark.parametrize("k", [1, 2])
def test_gibbs_agrees_with_enumeration(k):
    lead, space = row_of_sources(7, k, 9, 0.45)
    bases = np.linalg.qr(lead.transpose(0, 2, 1))[0].transpose(0, 2, 1)
    x = bases[2, 0] + 0.4 * bases[6, -1] + 0.12 * np.random.default_rng(2).standard_normal(9)
    prior, noises = Prior(0.3, 0.5, 0.02), np.geomspace(1e-4, 10, 600)
    exact, total = np.zeros(7), 0.0
    for active in (list(c) for m in range(8) for c in combinations(range(7), m)):
        patterns = bases[active].reshape(-1, 9)
        covariances = prior.variance * patterns.T @ patterns + noises[:, None, None] * np.eye(9)
        density = (
            np.exp(-0.5 * np.linalg.inv(covariances) @ x @ x) / np.linalg.det(covariances) ** 0.5
        )
        density *= invgamma.pdf(noises, 1, scale=prior.noise_scale)
        weight = prior.odds ** len(active) * np.trapezoid(density, noises)
        exact[active] += weight
        total += weight
    single = np.ascontiguousarray(bases, dtype=np.float32)
    found, _, rhat = sample_sources(single, space.graph, x, prior, 4000, 0)
    assert ((exact / total > 0.1) & (exact / total < 0.9)).sum() >= 2
    np.testing.assert_allclose(found, exact / total, atol=0.02)
    assert rhat < 1.02


def test_gibbs_leaves_a_neighbour_for_the_true_source():
    """A sweep meets and activates the earlier sources first."""
    lead, space = row_of_sources(200, 1, 40, 0.1)
    assert lead[149, 0] @ lead[150, 0] > 0.99
    prior = Prior(0.01, 0.5, 1e-4)
    found = sample_sources(lead.astype(np.float32), space.graph, lead[150, 0], prior, 40, 0)[0]
    assert found[150] > 0.95


def test_lambda_rules_meet_their_definitions():
    rng = np.random.default_rng(0)
    lead = rng.standard_normal((40, 200)) * np.logspace(0, -4, 40)[:, None] / 14
    x = lead @ (100 * rng.standard_normal(200)) + rng.standard_normal(40)
    strengths, fields = np.linalg.eigh(lead @ lead.T)
    chosen = {
        r: choose_lambda(r, strengths, (x @ fields) ** 2) for r in ("discrepancy", "gcv", "lcurve")
    }

    def residual_maker(value):
        return np.eye(40) - lead @ np.linalg.solve(lead.T @ lead + value * np.eye(200), lead.T)

    def gcv(value):
        return ((residual_maker(value) @ x) ** 2).sum() / np.trace(residual_maker(value)) ** 2

    assert ((residual_maker(chosen["discrepancy"]) @ x) ** 2).sum() == pytest.approx(40, rel=0.05)
    assert gcv(chosen["gcv"]) <= min(gcv(value) for value in np.logspace(-6, 2, 33))
    assert 1e-5 < chosen["lcurve"] < 1e-3  # the ratio of noise to source variance is 1e-4


def test_regions_separate_two_chirps_and_their_topographies():
    n = np.arange(250)
    chirps = [
        np.exp(-0.004 * (n - c) ** 2) * np.cos(1.72 * (n - c) - 0.015 * (n - c) ** 2)
        for c in (130, 100)
    ]
    patterns = np.linalg.qr(np.random.default_rng(0).standard_normal((6, 2)))[0] @ [
        [1, 0.6],
        [0, 0.8],
    ]
    plane, signal = Plane(250), analytic(patterns @ chirps)
    found = [
        np.linalg.eigh(c)[1][:, -1] for c in plane.covariances(signal, plane.regions(signal, 2))
    ]
    assert (np.abs(np.array(found[:2]) @ patterns).max(axis=0) > 0.99).all()


def test_stable_noise_has_scipys_distribution():
    draws = stable_noise(np.random.default_rng(0), 1.3, (1_000_000, 1))
    levels = np.array([-30, -3, -1, 0, 0.3, 2, 10])
    np.testing.assert_allclose(
        (draws < levels).mean(axis=0), levy_stable(1.3, 0).cdf(levels), atol=2e-3
    )


def test_equal_shells_are_a_homogeneous_sphere():
    degrees = np.arange(1, 150)
    np.testing.assert_allclose(shell_gains(degrees, (1, 1, 1)), (2 * degrees + 1) / degrees)


@pytest.mark.parametrize("loading", [0.05, 1e-4])
@pytest.mark.parametrize(("n", "k", "rank"), [(20, 2, 300), (29, 1, 37)])
def test_lcmv_keeps_its_digits_on_a_source_far_above_the_noise(loading, n, k, rank):
    rng, space = np.random.default_rng(0), row_of_sources(n, k, rank, 0.15)[1]
    lead = rng.standard_normal((n, k, rank))
    data = 1e3 * np.outer([0.6, 0.8][:k] @ lead[7], rng.standard_normal(1500))
    data += rng.standard_normal(data.shape)
    method = Lcmv(loading, 50, 1)
    method.prepare(Model(space, lead, np.arange(rank), np.full(rank, "mag"), np.eye(rank), 1000.0))
    covariance = np.cov(data)
    inverse = np.linalg.inv(covariance + loading * covariance.diagonal().mean() * np.eye(rank))
    exact = []
    for fields in lead:
        filters = fields @ inverse
        gain = filters @ filters.T
        gain += 1e-12 * gain.trace() * np.eye(k)  # the floor that keeps out silent axes
        weights = eigh(filters @ fields.T, gain)[1][:, -1] @ filters
        exact.append(np.sqrt(np.mean((weights @ data[:, -50:]) ** 2)))
    assert method(data).map == pytest.approx(exact, abs=1e-4 * max(exact))
