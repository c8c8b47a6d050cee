import numpy as np
import pytest

from suq_jax import SuqError, optimization
from suq_jax import submodels as sm


def test_dirichlet_process_moments():
    data = np.array([1.0, 3.0, 5.0, 8.0, 13.0])
    draws = sm.DirichletProcess(sm.ExponentialDistribution(0.2), data, concentration=5).draw(0, 4000)
    mean, square = (5 + data.mean()) / 2, (50 + (data**2).mean()) / 2
    means, variance = draws.instances.mean, (square - mean**2) / 11
    assert means.mean() == pytest.approx(mean, abs=4 * (variance / 4000) ** 0.5)
    assert means.var() == pytest.approx(variance, abs=4 * ((means - mean) ** 2).std() / 4000**0.5)
    assert draws.estimate.mean == pytest.approx(mean, abs=0.03)


def test_the_base_must_be_a_distribution():
    with pytest.raises(SuqError, match="`base` must be a distribution"):
        sm.DirichletProcess(sm.Exponential(), [1.0], concentration=1)


def test_optimization_exports_the_same_class():
    assert optimization.DirichletProcess is sm.DirichletProcess
