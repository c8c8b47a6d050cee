import numpy as np
import pytest
from scipy import stats


@pytest.fixture(scope="session")
def assert_follows():
    """Checks draws against a distribution function, at a level of 0.001.

    `worth` is the share of independent draws that they are worth. The samplers promise about a half.
    """

    def check(drawn, cdf, worth=0.5):
        drawn = np.ravel(drawn)
        assert stats.kstest(drawn, cdf).statistic < stats.kstwo.isf(0.001, int(worth * len(drawn)))

    return check
