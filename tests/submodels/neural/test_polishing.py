import jax
import numpy as np
import pytest
from scipy import special

from suq_jax import submodels as sm

ROWS = 2000
rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (ROWS, 1))
WEIGHTS = rng.poisson(1, ROWS).astype(float)


@pytest.mark.parametrize("classifies", [False, True])
def test_the_mean_prediction_is_that_of_the_weighted_rows_whatever_the_key(classifies):
    """At the optimum the residuals sum to zero, which Adam alone misses by about the error of the data."""
    y = 1 * (rng.random(ROWS) < special.expit(1.5 * X[:, 0])) if classifies else np.sin(X[:, 0]) + rng.normal(size=ROWS)
    learner = sm.MLPClassifier(16, steps=200, classes=2) if classifies else sm.MLPRegressor(16, steps=200)

    def mean_residual(key):
        fit = learner.fit(key, (X, y), WEIGHTS)
        return WEIGHTS @ (y - (fit.probabilities(X)[:, 1] if classifies else fit(X))) / WEIGHTS.sum()

    residuals = jax.jit(jax.vmap(mean_residual))(jax.random.split(jax.random.key(0), 4))
    assert np.abs(residuals).max() < 0.1 * y.std() / np.sqrt(ROWS)
