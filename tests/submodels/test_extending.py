"""Submodels and learners that a user writes, from public names alone."""

import dataclasses

import jax
import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from suq_jax import submodels as sm

VALUES = np.array([2.0, 4.5, 3.0, 6.5])
COUNT = 2000


@dataclasses.dataclass(frozen=True, eq=False)
class NormalMean(sm.Submodel):
    """The mean of values with variance 1, under a flat prior."""

    values: np.ndarray

    def draw(self, key, count):
        mean = self.values.mean()
        instances = mean + jax.random.normal(key, (count,)) / np.sqrt(len(self.values))
        return sm.Draws(instances, mean, observations=len(self.values), kind="posterior")

    def extended(self, rows):
        return NormalMean(np.append(self.values, rows))


def test_a_users_submodel_gives_the_closed_form():
    def simulator(key, models):
        return 3 * models["a"] - 2 * models["b"] + 0.1 * jax.random.normal(key)

    submodels = {"a": NormalMean(VALUES), "b": NormalMean(VALUES[:2])}
    result = suq.quantify(simulator, submodels, key=0, instances=COUNT, stacks=4, replications=2)
    variances = {"a": 9 / 4, "b": 4 / 2}
    exact = stats.norm(3 * VALUES.mean() - 2 * VALUES[:2].mean(), np.sqrt(sum(variances.values())))
    quantile_error = np.sqrt(0.05 * 0.95 / COUNT) / exact.pdf(exact.ppf(0.05))
    interval = result.interval(0.9)
    assert [interval.low, interval.high] == pytest.approx(exact.interval(0.9), abs=4 * quantile_error)
    shares = result.attribution()["share"]
    ratio_error = 2 / np.sqrt(COUNT)  # of two independent variances, relative
    assert shares["a"] / shares["b"] == pytest.approx(variances["a"] / variances["b"], rel=4 * ratio_error)


def test_a_users_submodel_grows_in_a_live_twin():
    twin = suq.LiveTwin(lambda key, models, state: models["a"], {"a": NormalMean(VALUES)}, key=0)
    assert twin.update({"a": [9.0]}).submodels["a"].draw(jax.random.key(0), 2).estimate == 5


def test_a_period_without_data_refuses_new_rows():
    periods = sm.per_period("load", [suq.Fixed(1.0)], together=True)
    twin = suq.LiveTwin(lambda key, models, state: state, periods, key=0)
    with pytest.raises(suq.SuqError, match="Fixed has no data"):
        twin.update({"load[0]": [1.0]})


class Mean(sm.Learner):
    def fit(self, key, data, weights):
        return weights @ data / weights.sum()


def test_a_subclass_of_learner_needs_only_fit():
    draws = suq.Bootstrap(Mean(), VALUES).draw(0, COUNT)
    assert draws.estimate == VALUES.mean()
    assert draws.instances.var() == pytest.approx(VALUES.var() / 4, rel=4 * np.sqrt(2 / COUNT))
    assert draws.diagnostics == {}


class MeanOfPairs:
    """Has every hook of a bootstrap: sums of neighbours, doubled, in a Python loop."""

    host = True

    def arrange(self, data, scheme):
        return data.reshape(-1, 2).sum(axis=1), scheme or sm.Rows(), len(data)

    def prepare(self, data):
        return self, 2 * data

    def fit(self, key, data, weights):
        return float(np.average(data, weights=weights))

    def score(self, instance, data):
        return {"seven": np.full(len(data), 7.0)}

    def simulate(self, rng, instance, data):
        return np.full(len(data), instance + 1)

    def stack(self, instances):
        return np.array(instances, np.float16)


class Delegating:
    def __init__(self, learner):
        self.learner = learner

    def __getattr__(self, name):
        return getattr(self.learner, name)


@pytest.mark.parametrize("learner", [MeanOfPairs(), Delegating(MeanOfPairs())], ids=["own", "delegated"])
def test_every_hook_is_called(learner):
    draws = suq.Bootstrap(learner, VALUES, scheme=sm.Parametric()).draw(0, 3)
    assert (draws.estimate, draws.units, draws.observations) == (16, 2, 4)
    assert draws.instances.tolist() == [17, 17, 17]
    assert draws.instances.dtype == np.float16
    assert draws.diagnostics == {"oob_seven": 7}
