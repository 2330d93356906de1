import numpy as np
import pytest

from rtmeg.localize.whitening import rewhitener


@pytest.mark.parametrize("seed", range(8))
def test_a_direction_that_was_projected_out_is_not_amplified(seed):
    pattern, tilt = np.random.default_rng(seed).standard_normal((2, 40))
    weights = pattern + tilt
    mixing = np.eye(40) - np.outer(pattern, weights) / (weights @ pattern)
    correction = rewhitener(mixing)
    assert np.linalg.norm(correction, 2) < 1.01
    strengths = np.linalg.svd(correction @ mixing, compute_uv=False)
    np.testing.assert_allclose(strengths, [1.0] * 39 + [0.0], atol=1e-3)
