import numpy as np
import pandas as pd
import pytest
from sklearn.tree import DecisionTreeRegressor

import suq_jax as suq

METHODS = ["components", "tree", "bagged"]


def additive(a, b, c, d):
    return 3 * a + 2 * b + c


def test_components_recover_the_variances_of_the_instances_drawn(make_result):
    rng, errors, inert = np.random.default_rng(0), [], []
    for _ in range(20):
        result, effects = make_result(rng, additive, sources=4, noise=3.0)
        truth = np.append(np.array([9, 4, 1, 0]) * effects.var(axis=1, ddof=1), [0, 0.9])
        shares = result.attribution()["share"]
        errors.append(np.abs(shares - truth / truth.sum()).max())
        inert.append(shares["d"])
    assert np.mean(errors) < 0.05
    assert np.mean(inert) < 0.01


def test_a_pure_interaction_is_reported_as_one(make_result):
    table = make_result(np.random.default_rng(1), lambda a, b, c: a * b, sources=3, noise=0.1)[0].attribution()
    assert list(table.index) == ["a", "b", "c", "interaction", "noise"]
    assert list(table.columns) == ["variance", "share", "low", "high"]
    assert table["share"]["interaction"] > 0.8
    assert table["share"].sum() == pytest.approx(1)


def test_bounds_cover_the_population_shares(make_result):
    rng, trials, truth = np.random.default_rng(2), 200, np.array([4, 1]) / 5.4
    tables = [
        make_result(rng, lambda a, b: 2 * a + b, sources=2, instances=24, noise=2)[0].attribution()
        for _ in range(trials)
    ]
    coverage = np.mean([(t["low"][:2] <= truth) & (truth <= t["high"][:2]) for t in tables], axis=0)
    np.testing.assert_allclose(coverage, 0.9, atol=3 * np.sqrt(0.09 / trials))


@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize(("offset", "unit"), [(1e6, 1.0), (0.0, 1e-9), (0.0, 3600.0)])
def test_shares_do_not_depend_on_offset_or_units(make_result, method, offset, unit):
    def shares(offset, unit):
        response = lambda *effects: offset + unit * additive(*effects)  # noqa: E731
        result, _ = make_result(np.random.default_rng(3), response, sources=4, instances=8, noise=unit)
        return result.attribution(method=method, trees=5)["share"]

    np.testing.assert_allclose(shares(offset, unit), shares(0, 1), atol=1e-5)


@pytest.mark.parametrize("method", METHODS)
def test_a_constant_output_has_no_shares(make_result, method):
    result, _ = make_result(np.random.default_rng(4), lambda a, b: 0 * a + 0.1, sources=2, instances=8, noise=0)
    assert not result.attribution(method=method, trees=3)[["variance", "share"]].to_numpy().any()


@pytest.mark.parametrize("method", METHODS)
def test_one_stack_gives_no_shares(make_result, method):
    result, _ = make_result(np.random.default_rng(5), additive, sources=4, stacks=1)
    with pytest.raises(suq.SuqError, match=r"cannot be told apart.*only once"):
        result.attribution(method=method)
    assert "cannot be told apart" in str(result)


def test_a_lone_source_needs_no_second_stack(make_result):
    result, _ = make_result(np.random.default_rng(6), lambda a: a, sources=1, stacks=1)
    groups = result.to_frame().groupby("a")["y"]
    noise = groups.var().mean() / 10
    np.testing.assert_allclose(result.attribution()["variance"], [groups.mean().var() - noise, 0, noise])


def test_the_tree_follows_the_published_recipe_on_the_raw_outputs(make_result):
    # In a full factorial where a dwarfs b, every node has one best source, so tie-breaks cannot matter.
    result, _ = make_result(np.random.default_rng(7), lambda a, b: 1000 * a + b, sources=2, instances=4, stacks=4)
    frame = result.to_frame()
    one_hot = pd.get_dummies(frame[["a", "b"]].astype(str))
    tree = DecisionTreeRegressor(random_state=0).fit(one_hot, frame["y"]).tree_
    squares, reductions = tree.impurity * tree.n_node_samples, {"a": [], "b": []}
    for node in np.flatnonzero(tree.feature >= 0):
        children = squares[tree.children_left[node]] + squares[tree.children_right[node]]
        reductions[one_hot.columns[tree.feature[node]][0]].append(squares[node] - children)
    scores = np.array([np.mean(reductions["a"]), np.mean(reductions["b"])])
    rss = squares[tree.feature < 0].sum()
    noise = rss / (10 * (160 - 16))
    submodels = (squares[0] - rss) / (10 * 15) - noise

    table = result.attribution(method="tree")
    np.testing.assert_allclose(table["score"], [*scores, 0, rss / (160 - 16)], rtol=2e-3)
    np.testing.assert_allclose(table["variance"], [*(submodels * scores / scores.sum()), 0, noise], rtol=2e-3)


def test_bagging_ranks_the_sources_and_bounds_their_shares(make_result):
    result, _ = make_result(np.random.default_rng(8), lambda a, b: 5 * a + b, sources=2, instances=16)
    table = result.attribution(method="bagged", trees=20)
    assert table["low"]["a"] > table["high"]["b"] > table["low"]["b"] > 0


def test_states_are_attributed_apart_and_then_weighted(make_result):
    result, _ = make_result(np.random.default_rng(9), lambda a, b: [1e3 + 3 * a, -1e3 + b], sources=2, noise=0.1)
    each = result.attribution(aggregate=None)["share"].unstack()
    assert each.loc[0, "a"] > 0.98
    assert each.loc[1, "b"] > 0.98
    tss = result.to_frame().groupby("state")["y"].var()
    for aggregate, weights in [("mean", [1, 1]), ("tss", tss), ([1, 3], [1, 3])]:
        shares = result.attribution(aggregate=aggregate)["share"]
        np.testing.assert_allclose(shares[each.columns], np.average(each, axis=0, weights=weights), atol=1e-9)
    with pytest.raises(suq.SuqError, match="each of the 2 states"):
        result.attribution(aggregate=[1, 2, 3])


def test_the_state_average_output_drops_errors_that_cancel(make_result):
    result, _ = make_result(np.random.default_rng(10), lambda a, b: [b + 3 * a, b - 3 * a], sources=2, noise=0.1)
    assert result.attribution()["share"]["a"] > 0.8
    assert result.attribution(aggregate="output")["share"]["b"] > 0.98


def test_bounds_stay_informative_with_more_sources_than_stacks(make_result):
    result, _ = make_result(np.random.default_rng(11), lambda a, b, *rest: a + b, sources=8, stacks=4)
    table = result.attribution()
    assert table["high"]["interaction"] < 0.1
    assert table["low"]["a"] > 0.25
