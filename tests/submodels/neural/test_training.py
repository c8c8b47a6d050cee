import jax
import numpy as np
import pytest
from flax import nnx

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.submodels.neural.training import RowSampler

KEY = jax.random.key(0)
ROWS, PENALTY = 300, 20.0
rng = np.random.default_rng(0)
X = rng.normal(size=(ROWS, 2))
Y = X @ [1.0, -2.0] + X[:, 0] ** 2 + rng.normal(size=ROWS)
fit_line = jax.jit(sm.FlaxRegressor(nnx.Linear, penalty=PENALTY, steps=3000).fit)


def test_rows_are_drawn_in_proportion_to_their_weights():
    weights = rng.exponential(size=5000) * (rng.random(5000) < 0.5)
    weights[[0, -1]] = 0
    sampler, draws = RowSampler.of(weights), 10**6
    counts = np.bincount(sampler.draw(KEY, draws), minlength=len(weights))
    assert not counts[weights == 0].any()
    # Only the slices at the two ends of a row are left to chance.
    np.testing.assert_allclose(counts, draws * weights / weights.sum(), atol=2.5)
    assert weights[np.asarray(sampler.at(np.array([1e-30, 1.0])))].all()


def test_a_linear_module_reaches_weighted_ridge_regression():
    weights = np.exp(X[:, 0])
    centred = X - np.average(X, axis=0, weights=weights)
    standard = centred / np.average(centred**2, axis=0, weights=weights) ** 0.5
    slopes = np.linalg.solve(standard.T * weights @ standard + PENALTY * np.eye(2), standard.T * weights @ Y)
    wanted = np.average(Y, weights=weights) + standard @ slopes
    fitted = fit_line(KEY, (X, Y), weights)
    # Training noise must be well under the standard error of a prediction, 1.5 sqrt(3 / 300).
    assert np.sqrt(np.mean((fitted(X) - wanted) ** 2)) < 0.15 / 4
    assert fitted.noise == pytest.approx(np.average((Y - wanted) ** 2, weights=weights) ** 0.5, rel=0.01)


def test_a_weight_is_that_many_copies_and_rows_without_weight_may_hold_anything():
    counts = rng.multinomial(ROWS, np.full(ROWS, 1 / ROWS))
    spoiled = (np.where(counts[:, None] > 0, X, np.nan), np.where(counts > 0, Y, np.inf))
    weighted = fit_line(KEY, spoiled, counts.astype(float))
    copied = fit_line(KEY, (X.repeat(counts, axis=0), Y.repeat(counts)), np.ones(ROWS))
    np.testing.assert_allclose(weighted(X), copied(X), atol=1e-4)
    np.testing.assert_allclose(weighted.noise, copied.noise, rtol=1e-4)


@pytest.mark.parametrize("learning_rate", [1e3, 1e30], ids=["finite", "overflowing"])
def test_diverged_training_is_an_error(learning_rate):
    learner = sm.MLPRegressor(8, steps=30, learning_rate=learning_rate)
    with pytest.raises(suq.SuqError, match=r"MLPRegressor's training diverged\. Lower `learning_rate`"):
        suq.Bootstrap(learner, (X, Y)).estimate()


@pytest.mark.parametrize(
    ("learner", "setting"),
    [
        (sm.MLPClassifier, {"hidden": (8, 0)}),
        (sm.MLPClassifier, {"classes": 1}),
        (sm.MLPClassifier, {"variational": "first"}),
        (sm.MLPRegressor, {"steps": 0}),
        (sm.MLPRegressor, {"retrains": -1}),
        (sm.MLPRegressor, {"polish": "yes"}),
        (sm.MLPRegressor, {"batch_size": 2.5}),
        (sm.MLPRegressor, {"learning_rate": float("nan")}),
        (sm.VAE, {"penalty": -1}),
        (sm.VAE, {"latent": 0}),
        (sm.VAE, {"positive": "yes"}),
        (sm.ConditionalVAE, {"draws": 0}),
        (sm.LSTM, {"components": 0}),
        (sm.LSTM, {"window": 0}),
    ],
)
def test_bad_settings_are_named(learner, setting):
    with pytest.raises(suq.SuqError, match=f"`{next(iter(setting))}` must"):
        learner(**setting)
