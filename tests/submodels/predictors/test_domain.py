import itertools

import numpy as np
import pandas as pd
import pytest

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.submodels.predictors.domain import BEYOND, FAR, INSIDE, Domain, training_features

rng = np.random.default_rng(0)


def domain_of(x):
    return Domain.of(pd.DataFrame(x))


@pytest.mark.parametrize("rows", [30, 300, 10_000])
@pytest.mark.parametrize("features", [1, 6])
@pytest.mark.parametrize("law", ["normal", "lognormal", "poisson"])
def test_new_rows_from_the_same_source_are_outside_no_more_than_chance_allows(rows, features, law):
    def draw(count):
        return getattr(rng, law)(size=(count, features)).astype(float)

    domain = domain_of(draw(rows))
    assert np.mean(domain.codes(draw(2000)) > INSIDE) < domain.chance + 0.05


def test_a_gap_and_an_unseen_combination_are_outside():
    x = rng.uniform(1, 2, 500) * rng.choice([-1, 1], 500)
    assert domain_of(x).codes(np.array([[-1.5], [0], [2.1]])).tolist() == [INSIDE, FAR, BEYOND]
    together = 1e6 + rng.normal(size=(500, 1)) + 0.1 * rng.normal(size=(500, 2))
    calls = 1e6 + np.array([[1, 1], [1, -1], [0, 9]])
    assert domain_of(together).codes(calls).tolist() == [INSIDE, FAR, BEYOND + 1]


def test_a_call_between_the_points_of_a_grid_is_inside():
    grid = np.repeat(list(itertools.product([0.0, 5.0, 10.0], repeat=2)), 20, axis=0)
    assert (domain_of(grid).codes(rng.uniform(0, 10, (500, 2))) == INSIDE).all()


def test_features_come_in_the_order_of_the_fit():
    table = pd.DataFrame(rng.normal(size=(9, 3)), columns=["b", "y", "a"])
    for data in (table, (table[["b", "a"]], table["y"])):
        found = training_features(suq.Bootstrap(sm.Linear(), data))
        np.testing.assert_array_equal(found, table[["b", "a"]])
        assert list(found.columns) == ["b", "a"]
    assert training_features(suq.Bootstrap(sm.Normal(), table["y"])) is None


def test_rows_that_lie_alone_in_a_heavy_tail_add_to_chance():
    x = np.random.default_rng(1).lognormal(0, 1.5, (20, 800, 3))
    domains = [domain_of(each[:300]) for each in x]
    outside = [np.mean(domain.codes(each[300:]) > INSIDE) for domain, each in zip(domains, x, strict=True)]
    assert np.mean(outside) < np.mean([domain.chance for domain in domains])
