import numpy as np
import pytest

from rtmeg import Mvar, SensorArray


@pytest.mark.parametrize("channels", [20, 150], ids=["few channels", "more than samples"])
def test_components_are_the_leading_singular_vectors_of_the_first_window(channels):
    array = SensorArray.create([str(c) for c in range(channels)], 100.0, "mag")
    samples = 1e-9 + 1e-12 * np.random.default_rng(0).standard_normal((channels, 100))
    mvar = Mvar(array, components=3, order=2, window=1.0)
    mvar(samples)
    expected = np.linalg.svd(samples - samples.mean(axis=1, keepdims=True))[0][:, :3]
    np.testing.assert_allclose(np.abs(mvar.checkpoint["mixing"] @ expected), np.eye(3), atol=1e-9)
