import numpy as np
import pytest
from scipy.signal import butter, lfilter, sosfilt

from rtmeg.analyses.mvar.estimate import fit_mvar


@pytest.mark.parametrize("lowpass", [None, 0.3, 0.08])
def test_the_verdict_is_that_of_the_eigenvalues_near_the_unit_circle(lowpass):
    rng, verdicts = np.random.default_rng(0), []
    for _ in range(60):
        d, order = rng.integers(1, 7), rng.integers(1, 9)
        radius, angle = 1 + 0.004 * rng.standard_normal(), rng.uniform(0, 0.2)
        poles = [1, -2 * radius * np.cos(angle), radius**2]
        samples = rng.standard_normal((d, 500))
        samples[0] = lfilter([1], poles, samples[0])
        if lowpass:
            samples = sosfilt(butter(4, lowpass, output="sos"), samples)
        model = fit_mvar(rng.standard_normal((d, d)) @ samples, order)
        companion = np.eye(d * order, k=-d)
        companion[:d] = np.hstack(list(model.coefficients))
        assert model.stable == (np.abs(np.linalg.eigvals(companion)).max() < 1)
        verdicts.append(model.stable)
    assert 10 < sum(verdicts) < 50


def test_a_stable_model_is_shown_so_without_its_eigenvalues(monkeypatch):
    samples = sosfilt(butter(4, 0.3, output="sos"), np.random.default_rng(0).normal(size=(6, 900)))
    samples += 9 * np.sin(0.06 * np.arange(900) + np.arange(6)[:, None])
    monkeypatch.delattr(np.linalg, "eigvals")
    assert fit_mvar(samples, 6).stable
