import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from rtmeg.sensors.operator import Factor
from rtmeg.stream.products import apply_factor, product

SIZES = st.integers(0, 24)
LAYOUTS = st.sampled_from([np.ascontiguousarray, np.asfortranarray, lambda a: a[::-1, ::-1]])


@given(SIZES, SIZES, SIZES, LAYOUTS)
def test_a_product_equals_numpys(rows, channels, samples, layout):
    rng = np.random.default_rng(0)
    matrix, data = rng.normal(size=(rows, channels)), layout(rng.normal(size=(channels, samples)))
    np.testing.assert_allclose(product(matrix, data), matrix @ data, rtol=0, atol=1e-13)


@given(SIZES, SIZES, SIZES, SIZES, st.booleans(), LAYOUTS)
def test_a_factor_acts_as_its_full_matrix(n_rows, n_cols, rank, samples, keep, layout):
    rng = np.random.default_rng(0)
    rows, cols = (rng.permutation(24)[:n] for n in (n_rows, n_cols))
    left, right = layout(rng.normal(size=(n_rows, rank))), layout(rng.normal(size=(rank, n_cols)))
    full = np.eye(24)
    full[rows] *= keep
    full[np.ix_(rows, cols)] += left @ right
    data = layout(rng.normal(size=(24, samples)))
    data.flags.writeable = False
    cleaned = apply_factor(Factor(rows, cols, left, right, keep), data)
    np.testing.assert_allclose(cleaned, full @ data, rtol=0, atol=1e-12)


def test_samples_with_too_few_channels_are_refused():
    every, data = np.arange(4), np.ones((3, 2))
    with pytest.raises(ValueError, match="channels"):
        product(np.eye(4), data)
    with pytest.raises(ValueError, match="channels"):
        apply_factor(Factor(every, every, np.eye(4), np.eye(4), False), data)
