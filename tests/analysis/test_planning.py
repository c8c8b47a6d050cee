import numpy as np
import pytest

import suq_jax as suq


@pytest.fixture(scope="module")
def study(make_result):
    def run(a=3.0, **options):
        options = {"sources": 3, "centre": 0.0, "observations": 100} | options
        return make_result(np.random.default_rng(0), lambda x, y, z: a * x + y + 0.1 * z, **options)[0]

    return run


def test_the_width_for_four_times_the_data_is_that_of_half_the_error(study):
    plan = study().plan()
    assert plan.width == pytest.approx(study().interval().width)
    assert plan.more_data.loc["a", 4] == pytest.approx(study(a=1.5).interval().width, rel=0.03)
    assert plan.more_data.loc["c", 10] > 0.99 * plan.width
    assert str(plan).startswith("4 times the data for a")


def test_the_budget_is_split_as_a_search_over_every_split_finds(study):
    result = study()
    a, b, c = result.attribution()["variance"][:3]
    plan = result.plan(costs={"a": 4, "b": 1, "c": 1}, budget=1000)
    for_a, for_c = np.meshgrid(np.arange(251), np.arange(200))
    for_b = 1000 - 4 * for_a - for_c
    variance = np.where(for_b >= 0, a / (100 + for_a) + b / (100 + abs(for_b)) + c / (100 + for_c), np.inf)
    best = [grid.flat[variance.argmin()] for grid in (for_a, for_b, for_c)]
    np.testing.assert_allclose(plan.allocation["extra"], best, atol=4)
    assert 995 <= plan.allocation["cost"].sum() <= 1000
    assert plan.allocation_width < plan.width


def test_the_advised_replications_bring_noise_to_the_chosen_share(study):
    replications = study(noise=10.0).plan(noise_share=0.05).replications
    assert study(noise=10.0, replications=replications).attribution()["share"]["noise"] == pytest.approx(0.05, rel=0.25)


def test_tells_a_sufficient_design_from_a_small_one(study):
    large, small = study(stacks=16).plan(), study(instances=5, stacks=2, noise=5.0).plan()
    assert (large.stacks_suffice, large.instances_suffice) == (True, True)
    assert (small.stacks_suffice, small.instances_suffice) == (False, False)
    assert list(large.stability.index) == [2, 4, 6, 8, 10, 12, 14, 16]
    np.testing.assert_allclose(large.stability.loc[16], study(stacks=16).attribution()["share"])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"budget": 5}, "together"),
        ({"costs": {"x": 1}, "budget": 5}, "'a', 'b', 'c'"),
        ({"costs": {"a": 1}, "budget": 5}, "behind 'a' is not known"),
        ({"costs": {"a": 0}, "budget": 5, "observations": {"a": 10}}, "positive"),
        ({"factors": [0]}, "at least 1"),
    ],
)
def test_bad_arguments(study, options, message):
    with pytest.raises(suq.SuqError, match=message):
        study(instances=8, observations=None).plan(**options)
