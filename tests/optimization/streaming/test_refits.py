import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from suq_jax import optimization as opt
from suq_jax import submodels as sm

SPREAD_ERROR = (1 / 2 / 128) ** 0.5
"""Relative, of a standard deviation from 128 refits."""


def mean_of(key, models, decision):
    return models["x"].mean


@pytest.mark.parametrize("wrapper", [suq.Bootstrap, suq.Posterior])
def test_a_gamma_is_fitted_to_all_its_rows(wrapper):
    rows = np.random.default_rng(0).gamma(3, 2, 300)
    submodels = {"x": wrapper(sm.Gamma(), rows[:100], capacity=400)}
    run = opt.MovingAverage(mean_of, submodels, candidates=[0], max_stages=2).live(0)
    run = run.update({"x": np.append(rows[100:], np.nan)}, counts=200)
    shape, _, scale = stats.gamma.fit(rows, floc=0)
    assert np.asarray(run.state.latest.moments["x"].mean) == pytest.approx([shape, scale], rel=1e-3)
    assert run.info.covariance[0, 0] ** 0.5 == pytest.approx(stats.sem(rows), rel=4 * SPREAD_ERROR)


def test_a_regression_has_the_sandwich_error():
    rng = np.random.default_rng(0)
    features = rng.normal(size=(400, 1))
    targets = 1 + features[:, 0] * (2 + rng.normal(size=400))
    submodels = {"x": suq.Bootstrap(sm.Linear(), (features[:50], targets[:50]), capacity=400)}
    estimator = opt.MovingAverage(
        lambda key, models, decision: models["x"](decision), submodels, candidates=[[2.0]], max_stages=2
    )
    found = estimator.live(0).update({"x": (features[50:], targets[50:])}).info
    design = np.column_stack([np.ones(400), features])
    weights = np.array([1, 2]) @ np.linalg.pinv(design)
    residuals = targets - design @ np.linalg.pinv(design) @ targets
    assert found.means[0] == pytest.approx(weights @ targets, rel=1e-3)
    assert found.covariance[0, 0] ** 0.5 == pytest.approx(np.linalg.norm(weights * residuals), rel=4 * SPREAD_ERROR)
