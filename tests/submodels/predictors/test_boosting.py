import jax
import numpy as np
import pytest
from sklearn import ensemble, linear_model

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take
from suq_jax.submodels.resampling.bootstrap import resampling_weights

rng = np.random.default_rng(0)
X = np.column_stack([rng.normal(size=600), rng.normal(size=600).round(2)])  # Some bins then end at a tied value.
Y = np.exp(X[:, 0] * X[:, 1] / 3) + rng.random(600)
THREE = np.digitize(Y, [1.3, 1.7])
POINTS = np.concatenate([X, rng.normal(size=(300, 2))])
PLAIN = {"n_estimators": 6, "random_state": 0}
BINNED = {"max_iter": 6, "random_state": 0}


@pytest.mark.parametrize(
    ("estimator", "response"),
    [
        (ensemble.GradientBoostingRegressor(subsample=0.5, loss="huber", **PLAIN), Y),
        (ensemble.GradientBoostingClassifier(loss="exponential", init="zero", **PLAIN), THREE // 2),
        (ensemble.GradientBoostingClassifier(**PLAIN), THREE),
        (ensemble.HistGradientBoostingRegressor(loss="poisson", **BINNED), Y),
        (ensemble.HistGradientBoostingClassifier(**BINNED), THREE // 2 * 2),  # Class 1 never occurs.
        (ensemble.HistGradientBoostingClassifier(**BINNED), THREE),
    ],
)
def test_boosted_trees_predict_what_scikit_learn_does(estimator, response):
    fitted = suq.Bootstrap(sm.Trees(estimator), (X, response)).estimate()
    wanted = estimator.fit(X, response).predict(POINTS)
    np.testing.assert_allclose(fitted(POINTS), wanted, rtol=1e-12)
    np.testing.assert_allclose(fitted(POINTS[0]), wanted[0], rtol=1e-12)
    np.testing.assert_allclose(jax.jit(jax.vmap(fitted))(POINTS), wanted, rtol=1e-5)
    if hasattr(estimator, "classes_"):
        shares = fitted.probabilities(POINTS)[:, estimator.classes_]
        np.testing.assert_allclose(shares, estimator.predict_proba(POINTS), rtol=1e-10)


def test_refits_that_stop_at_different_rounds_are_stacked():
    estimator = ensemble.GradientBoostingRegressor(
        n_estimators=500, learning_rate=0.7, n_iter_no_change=1, random_state=0
    )
    submodel = suq.Bootstrap(sm.Trees(estimator), (X, Y))
    instances = submodel.draw(0, 6).instances
    rounds = set()
    for index, weights in enumerate(resampling_weights(submodel, jax.random.key(0), 6)):
        rows = np.repeat(np.arange(600), weights.astype(int))
        np.testing.assert_allclose(take(instances, index)(POINTS), estimator.fit(X[rows], Y[rows]).predict(POINTS))
        rounds.add(estimator.n_estimators_)
    assert len(rounds) > 1
    assert instances.feature.shape[1] < 500


def test_what_cannot_be_followed_is_said():
    with pytest.raises(suq.SuqError, match="categorical_features"):
        sm.Trees(ensemble.HistGradientBoostingRegressor(categorical_features=[0]))
    with pytest.raises(suq.SuqError, match="init"):
        sm.Trees(ensemble.GradientBoostingRegressor(init=linear_model.Ridge()))
    with pytest.warns(suq.SuqWarning, match="Feature 1 .* offset"):
        suq.Bootstrap(
            sm.Trees(ensemble.HistGradientBoostingRegressor(**BINNED)), (X + np.array([0, 1e9]), Y)
        ).estimate()
