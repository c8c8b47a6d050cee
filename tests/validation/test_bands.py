import numpy as np
import pytest

from suq_jax.validation.bands import _coverage, ecdf_band


@pytest.mark.parametrize("count", [1, 27, 400])
def test_band_holds_the_whole_ecdf_as_often_as_it_claims(count):
    grid, low, high = ecdf_band(count, 0.9)
    at_most = np.random.default_rng(0).multinomial(count, np.diff(grid), 20_000).cumsum(1)
    inside = ((low[1:] <= at_most) & (at_most <= high[1:])).all(1).mean()
    exact = _coverage(count, low, high)
    assert 0.9 <= exact < (0.91 if count > 1 else 1.001)
    assert abs(inside - exact) < 4 * np.sqrt(0.09 / 20_000)
