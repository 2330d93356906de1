import numpy as np
import pytest
from scipy.linalg import eigh

from rtmeg.analyses.imaging.methods.ratios import largest_ratio, row_products


@pytest.mark.parametrize("k", [1, 2, 3])
@pytest.mark.parametrize("columns", [1, 6])
def test_largest_ratio_equals_scipy(k, columns):
    rng = np.random.default_rng(k)
    above, below = (row_products(rng.standard_normal((50, k, n))) for n in (columns, 8))
    for a, b, value, vector in zip(above, below, *largest_ratio(above, below), strict=True):
        values, vectors = eigh(a, b)
        assert value == pytest.approx(values[-1], rel=1e-9)
        assert abs(vector @ b @ vectors[:, -1]) == pytest.approx(1, rel=1e-9)


def test_a_silent_axis_is_not_chosen():
    values, vectors = largest_ratio(np.diag([2.0, 12, 0])[None], np.diag([1.0, 4, 0])[None])
    assert values == pytest.approx([3])
    assert np.abs(vectors[0]) == pytest.approx([0, 0.5, 0])
