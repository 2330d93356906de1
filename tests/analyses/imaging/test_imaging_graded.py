import numpy as np
import pytest

from rtmeg.analyses.imaging.methods.graded import Graded


@pytest.mark.parametrize("rows", [1, 5, 30])
def test_every_entry_is_kept_to_two_millionths_of_the_largest(rows):
    rng = np.random.default_rng(rows)
    sizes = rng.permutation(np.append(np.geomspace(1, 1e-3, rows), 0))
    matrix = (sizes[:, None] * rng.standard_normal((rows + 1, 37))).astype(np.float32)
    graded, bound = Graded(matrix), 2e-6 * np.abs(matrix).max()
    columns = [graded.times(unit) for unit in np.eye(37, dtype=np.float32)]
    np.testing.assert_allclose(np.transpose(columns), matrix, rtol=0, atol=bound)
    np.testing.assert_allclose(
        list(map(graded.combined, np.eye(rows + 1))), matrix, rtol=0, atol=bound
    )
