import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from flax import linen, nnx
from sklearn.neural_network import MLPClassifier

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take
from suq_jax.submodels.neural.modules import MLP

rng = np.random.default_rng(0)
X, NEW = rng.normal(size=(500, 2)), rng.normal(size=(4000, 2))
UNITS, OFFSETS = np.array([1e-9, 1e3]), np.array([0, 1.7e12])


def rings(x):
    return np.digitize(np.hypot(*x.T), [0.9, 1.5])


def surface(x):
    return np.column_stack([np.sin(2 * x[:, 0]), x[:, 0] * np.tanh(x[:, 1])])


def classify(features, labels):
    return suq.Bootstrap(sm.MLPClassifier(32, classes=3), (features, labels), capacity=500).draw(0, 15)


def regress(features, responses):
    return suq.Bootstrap(sm.MLPRegressor([32, 16]), (features, responses), capacity=500).draw(0, 7)


def test_the_frozen_perceptron_is_the_module():
    module = MLP((2, 5, 4, 3), rngs=nnx.Rngs(0))
    np.testing.assert_allclose(jax.device_get(module.frozen())(X), module(X), atol=1e-5)


def test_the_classifier_is_as_accurate_as_scikit_learns_and_knows_it():
    draws = classify(X, rings(X))
    peer = MLPClassifier((32,), learning_rate_init=0.01, max_iter=2000, random_state=0).fit(X, rings(X))
    error = np.sqrt(0.03 * 0.97 / len(X))
    assert np.mean(draws.estimate(NEW) == rings(NEW)) > peer.score(NEW, rings(NEW)) - 2 * error
    accuracy = np.mean([take(draws.instances, index)(NEW) == rings(NEW) for index in range(15)])
    assert draws.diagnostics["oob_accuracy"] == pytest.approx(accuracy, abs=3 * error)


def test_units_and_offsets_change_nothing():
    plain, scaled = classify(X, rings(X)).estimate, classify(X * UNITS + OFFSETS, rings(X)).estimate
    np.testing.assert_allclose(scaled.probabilities(NEW * UNITS + OFFSETS), plain.probabilities(NEW), atol=0.02)
    plain, scaled = regress(X, surface(X)).estimate, regress(X * UNITS + OFFSETS, surface(X) * UNITS + OFFSETS).estimate
    assert np.abs((scaled(NEW * UNITS + OFFSETS) - OFFSETS) / UNITS - plain(NEW)).mean() < 0.01


def test_separable_data_with_a_class_that_resamples_miss():
    labels = (X[:, 0] > 0).astype(int)
    labels[0] = 2
    instances = classify(X, labels).instances
    for index in range(15):
        rule = take(instances, index)
        assert np.isfinite(rule.log_prob(2, given=NEW)).all()
        assert np.mean(rule(NEW) == (NEW[:, 0] > 0)) > 0.97


def test_constant_data_give_a_constant():
    rows = 50
    assert (classify(np.full((rows, 2), 7.0), np.ones(rows, int)).estimate(NEW) == 1).all()
    function = take(regress(X[:rows], np.full((rows, 2), 3.5)).instances, 0)
    assert (function.sample(rng, given=NEW) == 3.5).all()
    assert np.isfinite(function.log_prob(3.5, given=NEW)).all()


def test_the_regressor_recovers_a_surface_and_its_noise():
    draws = regress(X, surface(X) + 0.2 * rng.normal(size=X.shape))
    inside = NEW[np.abs(NEW).max(axis=1) < 2]
    # That is the error of a model with 125 effective parameters, a quarter of the rows.
    assert np.sqrt(np.mean((draws.estimate(inside) - surface(inside)) ** 2)) < 0.2 / 2
    np.testing.assert_allclose(draws.estimate.noise, 0.2, rtol=0.15)
    assert draws.estimate(NEW[0]).shape == (2,)
    with pytest.raises(suq.SuqError, match="takes 2 features"):
        draws.estimate(np.ones(3))


class Regularised(nnx.Module):
    def __init__(self, inputs, outputs, *, rngs):
        self.first = nnx.bridge.ToNNX(linen.Dense(32), rngs=rngs).lazy_init(jnp.zeros((1, inputs)))
        self.norm, self.dropout = nnx.BatchNorm(32, rngs=rngs), nnx.Dropout(0.1, rngs=rngs)
        self.last = nnx.Linear(32, outputs, rngs=rngs)

    def __call__(self, x):
        return self.last(self.dropout(nnx.relu(self.norm(self.first(x)))))


def test_a_users_module_with_state_drives_a_study():
    submodel = suq.Bootstrap(sm.FlaxClassifier(Regularised), (X, rings(X)))
    draws = submodel.draw(0, 7)
    rule = pickle.loads(pickle.dumps(draws.estimate))
    assert np.mean(rule(NEW) == rings(NEW)) > 0.9
    # Dropout is off and the normalisation is fixed, so a row's answer does not depend on its company.
    np.testing.assert_allclose(rule.logits(NEW[5]), rule.logits(NEW)[5], atol=1e-4)
    assert rule.network.module().norm.mean[...].any()

    def simulator(key, models):
        return jnp.mean(jax.vmap(models["rule"])(jax.random.normal(key, (500, 2))) == 0)

    instances = {"rule": suq.Instances(draws.instances, estimate=rule)}
    interval = suq.quantify(simulator, instances, key=0, instances=7, stacks=2, replications=8).interval(0.99)
    assert interval.low < 1 - np.exp(-(0.9**2) / 2) < interval.high


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (nnx.Linear(2, 1, rngs=nnx.Rngs(0)), "must be a class or a function"),
        (lambda rngs: None, r"`build\(2, 1, rngs=rngs\)` must give a flax nnx module, but failed"),
        (lambda inputs, outputs, rngs: linen.Dense(outputs), "nnx.bridge.ToNNX"),
        (lambda inputs, outputs, rngs: nnx.Dropout(0.5), "has no `nnx.Param`"),
        (lambda inputs, outputs, rngs: nnx.Linear(5, outputs, rngs=rngs), "calling it failed"),
        (lambda inputs, outputs, rngs: nnx.Linear(inputs, 4, rngs=rngs), r"gave \(3, 4\)"),
    ],
)
def test_a_wrong_module_is_explained(build, message):
    with pytest.raises(suq.SuqError, match=message):
        suq.Bootstrap(sm.FlaxRegressor(build), (X, X[:, 0])).estimate()
