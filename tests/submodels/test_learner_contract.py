"""What every learner promises, checked in the same way for all."""

import copy
import dataclasses
import re

import jax
import numpy as np
import pytest
from sklearn import ensemble, tree

from suq_jax import submodels as sm
from suq_jax.core.pytree import take
from suq_jax.submodels.data import as_rows, pad_rows, take_rows
from suq_jax.submodels.learner import precision_of
from suq_jax.submodels.resampling.bootstrap import resampling_weights

KEY = jax.random.key(0)
rng = np.random.default_rng(0)
X, VALUES, LIMITS = rng.normal(size=(200, 2)), rng.gamma(2.0, 3.0, 200), rng.exponential(9.0, 200)
NUMBERS, CLASSES = (X, X[:, 0] + VALUES), (X, np.digitize(X[:, 0] + rng.normal(size=200), [-0.5, 0.5]))
CONTACTS = sm.contact_durations(np.minimum(VALUES, LIMITS), VALUES * rng.gamma(4.0, 1.0, 200), VALUES > LIMITS)


def flax_linear(inputs, outputs, rngs):
    from flax import nnx

    return nnx.Linear(inputs, outputs, rngs=rngs)


@dataclasses.dataclass
class Case:
    learner: object
    data: object
    x: object = None
    """Features to call an instance on; None for an unconditional law."""
    random: bool = False
    """Whether a fit depends on its key."""


CASES = [
    *(
        Case(family(), VALUES)
        for family in (sm.Normal, sm.Exponential, sm.Gamma, sm.LogNormal, sm.Weibull, sm.Empirical)
    ),
    *(Case(family(), VALUES.round()) for family in (sm.Poisson, sm.NegativeBinomial)),
    Case(sm.Bernoulli(), VALUES > LIMITS),
    Case(sm.Categorical(), CLASSES[1]),
    Case(sm.Beta(0, 100), VALUES),
    Case(sm.Triangular(), VALUES),
    Case(sm.PoissonArrivals([0, 10, 30]), rng.poisson(50, (200, 2))),
    Case(sm.GaussianCopula((sm.Gamma(), sm.Gamma())), CONTACTS),
    Case(sm.Linear(), NUMBERS, X[0]),
    Case(sm.Polynomial(2), (X[:, 0], VALUES), 0.5),
    Case(sm.Logistic(), CLASSES, X[0]),
    Case(sm.Conditional(sm.Gamma(), spread=False), (X, VALUES), X[0]),
    Case(sm.Trees(tree.DecisionTreeClassifier(max_depth=3, random_state=0)), CLASSES, X[0]),
    Case(sm.Trees(ensemble.RandomForestRegressor(3, max_depth=3)), NUMBERS, X[0], random=True),
    Case(sm.Trees(ensemble.HistGradientBoostingClassifier(max_iter=3, max_depth=2)), CLASSES, X[0], random=True),
    Case(sm.MLPClassifier(hidden=8, steps=30), CLASSES, X[0], random=True),
    Case(sm.MLPRegressor(hidden=8, steps=30), NUMBERS, X[0], random=True),
    Case(sm.FlaxClassifier(flax_linear, steps=30), CLASSES, X[0], random=True),
    Case(sm.FlaxRegressor(flax_linear, steps=30), NUMBERS, X[0], random=True),
    Case(sm.VAE(hidden=8, steps=30), VALUES, random=True),
    Case(sm.ConditionalVAE(hidden=8, steps=30), NUMBERS, X[0], random=True),
    Case(sm.LSTM(hidden=4, window=4, steps=20), VALUES, random=True),
]


def name(case):
    return type(case.learner).__name__


def those(condition):
    return pytest.mark.parametrize("case", list(filter(condition, CASES)), ids=name)


every_case = those(lambda case: True)


def draw(learner, data, key=KEY):
    return sm.Bootstrap(learner, data, capacity=256, check=False).draw(key, 8)


def use(instance, key, x):
    """Everything that a simulator would ask of an instance, the deterministic parts first."""
    exact = {"call": instance(x)} if x is not None and callable(instance) else {}
    if hasattr(instance, "quantile"):
        exact["quantile"] = instance.quantile(0.3137)
    if hasattr(instance, "probabilities") and x is not None:
        exact["probabilities"] = instance.probabilities(x)
    if not hasattr(instance, "sample"):
        return exact, {}
    sample = instance.sample(key, (3,)) if x is None else instance.sample(key, given=x)
    if not hasattr(instance, "log_prob"):
        return exact, {"sample": sample}
    return exact, {"sample": sample, "log_prob": instance.log_prob(sample, given=x)}


def test_the_cases_cover_every_exported_learner():
    exported = {label for label in sm.__all__ if isinstance(kind := getattr(sm, label), type) and hasattr(kind, "fit")}
    protocols = {label for label in exported if label.endswith("Learner")}
    assert exported - protocols == set(map(name, CASES))


@every_case
def test_instances_vary_and_follow_the_key(case):
    first, again, other = (jax.tree.leaves(draw(case.learner, case.data, key).instances) for key in (0, 0, 1))
    assert all(len(leaf) == 8 and np.isfinite(leaf).all() for leaf in first)
    assert any((leaf != leaf[0]).any() for leaf in first)
    assert all(map(np.array_equal, first, again))
    assert not all(map(np.array_equal, first, other))


@every_case
def test_instances_act_alike_in_a_vmapped_simulator_and_in_numpy(case):
    instances = draw(case.learner, case.data).instances
    exact, drawn = jax.jit(jax.vmap(use, (0, None, None)))(instances, KEY, case.x)
    host_exact, host_drawn = use(take(instances, 2), np.random.default_rng(0), case.x)
    assert not any(isinstance(leaf, jax.Array) for leaf in jax.tree.leaves((host_exact, host_drawn)))
    for part, value in host_exact.items():
        np.testing.assert_allclose(exact[part][2], value, rtol=1e-4, atol=1e-5)
    for part, value in host_drawn.items():
        assert drawn[part].shape == (8, *np.shape(value))
        assert np.isfinite(drawn[part]).all()
        assert np.isfinite(value).all()


@every_case
def test_new_data_and_an_equal_learner_compile_nothing(case, compilations):
    before = draw(case.learner, case.data).instances
    compilations.clear()
    after = draw(copy.deepcopy(case.learner), take_rows(case.data, np.arange(30, 180))).instances
    assert not compilations
    assert jax.tree.map(np.shape, after) == jax.tree.map(np.shape, before)


@those(lambda case: not case.random)
def test_a_weight_acts_as_that_many_copies(case):
    counts = resampling_weights(sm.Bootstrap(case.learner, case.data), KEY, 8)[5].astype(int)
    weighted = take(draw(case.learner, case.data).instances, 5)
    copied = draw(case.learner, take_rows(case.data, np.repeat(np.arange(200), counts))).estimate
    found, wanted = (use(instance, np.random.default_rng(0), case.x) for instance in (weighted, copied))
    jax.tree.map(lambda one, other: np.testing.assert_allclose(one, other, rtol=1e-3), found, wanted)


@those(lambda case: case.x is not None)
def test_surrogates_report_an_out_of_bag_score(case):
    diagnostics = draw(case.learner, case.data).diagnostics
    assert diagnostics
    assert all(label.startswith("oob_") and np.isfinite(value) for label, value in diagnostics.items())


@those(lambda case: not getattr(case.learner, "host", False))
def test_refits_lower_for_a_gpu_without_host_callbacks(case):
    learner, data = case.learner.prepare(as_rows(case.data))

    def refit(key, weights, data):
        instance = learner.fit(key, data, weights)
        return jax.tree.leaves((instance, learner.score(instance, data) if hasattr(learner, "score") else None))

    with precision_of(learner):
        traced = jax.jit(jax.vmap(refit, (None, 0, None))).trace(KEY, np.ones((9, 256)), pad_rows(data, 256))
        assert not re.search(r"custom_call @\S*callback", traced.lower(lowering_platforms=("cuda",)).as_text())
