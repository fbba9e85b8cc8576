import numpy as np
import pytest

from fpcg_ml.kernels.correlate import correlate


@pytest.mark.parametrize("seed", range(20))
def test_equals_numpy_on_a_line_that_goes_on_in_zeros(seed):
    rng = np.random.default_rng(seed)
    line, pattern = (rng.standard_normal(rng.integers(1, most)) for most in (300, 90))
    count = rng.integers(330)
    expected = np.correlate(np.pad(line, (0, 500)), pattern)[:count]
    np.testing.assert_allclose(correlate(line, pattern, count), expected, atol=1e-12)
