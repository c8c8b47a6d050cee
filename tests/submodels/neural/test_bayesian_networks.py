import warnings

import jax
import numpy as np
import pytest
from numpyro import distributions
from scipy import special, stats

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

ROWS, COUNT = 1000, 200
rng = np.random.default_rng(0)
X, NEW = rng.normal(size=(ROWS, 2)), rng.normal(size=(2000, 2))


def rule(x):
    return np.where(x[:, 0] > 0.8, 2, x[:, 1] > np.abs(x[:, 0]) - 0.5)


def classify(features, labels):
    return suq.Posterior(sm.MLPClassifier(classes=3, steps=500), (features, labels), capacity=ROWS).draw(0, 32)


def predictions(draws, x):
    return np.array([take(draws.instances, index)(x) for index in range(len(jax.tree.leaves(draws.instances)[0]))])


def test_the_classifier_learns_in_any_units_and_reports_its_accuracy():
    draws = classify(1e3 * X + 1e12, rule(X))
    accuracy = np.mean(predictions(draws, 1e3 * NEW + 1e12) == rule(NEW))
    assert np.mean(draws.estimate(1e3 * NEW + 1e12) == rule(NEW)) > accuracy > 0.85
    assert draws.diagnostics["held_out_accuracy"] == pytest.approx(accuracy, abs=3 * 0.3 / np.sqrt(ROWS / 5))
    # Draws from the normal approximation alone would misclassify many rows of these separable classes.
    assert 1 - accuracy < 3 * np.mean(draws.estimate(1e3 * NEW + 1e12) != rule(NEW))


def test_the_mean_field_method_is_chosen_by_name():
    def first_method(learner, **prior):
        return learner.bayesian().methods_for((X, X[:, 0]), prior)[0]

    assert first_method(sm.MLPClassifier()) == first_method(sm.MLPRegressor()) == "laplace"
    assert first_method(sm.MLPClassifier(variational="all")) == "svi"
    assert first_method(sm.MLPRegressor(), weights=distributions.StudentT(3)) == "svi"
    learner = sm.MLPClassifier(32, classes=3, steps=500)
    draws = suq.Posterior(learner, (X, rule(X)), method="svi").draw(0, COUNT)
    assert np.mean(draws.estimate(NEW) == rule(NEW)) > 0.85
    # The estimate is the guide's mean, about which the instances scatter.
    kernels = draws.instances.network.kernels[0]
    scores = (kernels.mean(axis=0) - draws.estimate.network.kernels[0]) / kernels.std(axis=0) * np.sqrt(COUNT)
    assert scores.std() == pytest.approx(1, abs=4 / np.sqrt(2 * scores.size))


def test_fewer_rows_leave_more_doubt_and_compile_nothing(compilations):
    many = predictions(classify(X, rule(X)), NEW)
    compilations.clear()
    few = predictions(classify(X[:100], rule(X[:100])), NEW)
    assert not compilations
    assert np.mean(few[1:] != few[:-1]) > 1.5 * np.mean(many[1:] != many[:-1])


def test_constant_data_give_usable_instances():
    assert np.mean(predictions(classify(np.ones((200, 2)), np.ones(200, int)), NEW[:5]) == 1) > 0.99


def test_the_regressor_fits_few_rows_with_a_spread_of_the_size_of_its_error():
    x, grid = rng.uniform(-2, 2, 200), np.linspace(-1.8, 1.8, 50)
    draws = suq.Posterior(sm.MLPRegressor(), (x, np.sin(2 * x) + 0.3 * rng.normal(size=200))).draw(0, COUNT)
    errors = draws.estimate(grid) - np.sin(2 * grid)
    assert np.sqrt(np.mean(errors**2)) < 0.3 * np.sqrt(25 / 200)
    # The error of a fit to this curve has about five degrees of freedom.
    low, high = stats.chi2(5).interval(0.99)
    variance = predictions(draws, grid).var(axis=0).mean()
    assert low < 5 * np.mean(errors**2) / variance < high
    # An instance misses a new row by the noise, the estimate's error and its own scatter.
    expected = np.sqrt(0.3**2 + np.mean(errors**2) + variance)
    assert draws.diagnostics["held_out_rmse"] == pytest.approx(expected, rel=3 / np.sqrt(2 * 40))


@pytest.mark.parametrize("method", ["laplace", "svi"])
def test_with_no_hidden_layer_it_is_bayesian_linear_regression(method):
    y = X @ [1.0, -0.5] + rng.normal(size=ROWS)
    prior = {"weights": distributions.Normal(0, 0.05)}
    draws = suq.Posterior(sm.MLPRegressor(()), (X, y), prior=prior, method=method).draw(0, COUNT)
    design = np.column_stack([np.ones(ROWS), (X - X.mean(axis=0)) / X.std(axis=0)])
    noise = draws.estimate.noise
    covariance = np.linalg.inv(design.T @ design / noise**2 + np.eye(3) / (0.05 * y.std()) ** 2)
    mean = y.mean() + design @ covariance @ design.T @ (y - y.mean()) / noise**2
    spread = np.sqrt(np.sum(design @ covariance * design, axis=1))
    assert noise == pytest.approx(np.std(y - mean), rel=3 / np.sqrt(2 * ROWS))
    assert (np.abs(draws.estimate(X) - mean) < spread / 2).all()
    np.testing.assert_allclose(predictions(draws, X).std(axis=0), spread, rtol=4 / np.sqrt(2 * COUNT))


def test_the_mean_of_a_classifier_is_as_uncertain_as_that_of_its_labels():
    chances = special.softmax(np.column_stack([0 * X[:, 0], 1.5 * X[:, 0] - 1, X[:, 1] - 1]), axis=1)
    labels = (chances.cumsum(axis=1) < np.random.default_rng(1).random((ROWS, 1))).sum(axis=1)
    instances = classify(X, labels).instances
    means = np.array([take(instances, index).probabilities(X).mean(axis=0) for index in range(32)])
    error = np.sqrt(np.mean(chances * (1 - chances), axis=0) / ROWS)
    np.testing.assert_allclose(means.std(axis=0, ddof=1), error, rtol=3.5 / np.sqrt(2 * 32))


def test_mcmc_draws_are_never_averaged():
    data = (X[:100], X[:100, 0] > 0)
    posterior = suq.Posterior(sm.MLPClassifier(2), data, method="nuts", chains=2, warmup=150, samples=100)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", suq.SuqWarning)  # Chains this short need not mix.
        draws = posterior.draw(0, 16)
    assert draws.estimate is None
    assert "held_out_accuracy_of_estimate" not in draws.diagnostics
    assert np.mean(predictions(draws, NEW) == (NEW[:, 0] > 0)) > 0.85


def test_the_prior_must_be_a_distribution():
    with pytest.raises(suq.SuqError, match="distribution of one number"):
        suq.Posterior(sm.MLPClassifier(), (X, rule(X)), prior={"weights": 1.0}).draw(0, 4)
