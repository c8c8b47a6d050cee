import dataclasses
import re

import numpy as np
import pytest

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.types import UNMEASURED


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


@dataclasses.dataclass(frozen=True)
class Learned(sm.Submodel):
    """Predictions in two regions. Training causes `training` of the first's variance, and none of the second's."""

    training: float | None

    def draw(self, key, count):
        rng = np.random.default_rng(0)
        predictions = rng.normal(size=(count, 2))
        learning = UNMEASURED
        if self.training is not None:
            learning = (predictions, rng.normal(size=(400, 2)) * [self.training**0.5, 0], self.training / 2)
        return sm.Draws(predictions, np.zeros(2), kind="bootstrap", observations=100, learning=learning)


def learned_study(training, weight=1.0):
    def simulator(key, models):
        return {name: weight * models["f"][index] + 0.1 * models["x"][0] for index, name in enumerate(["one", "two"])}

    submodels = {"f": Learned(training), "x": suq.Instances(np.random.default_rng(1).normal(size=(256, 1)))}
    return suq.quantify(simulator, submodels, key=0, instances=256, stacks=3, replications=2)


def test_more_data_leave_the_training_noise_that_reaches_the_kpi(tmp_path):
    learned_study(0.5).save(tmp_path / "study.parquet")
    result = suq.load(tmp_path / "study.parquet")
    noisy, clean = (result.plan(kpi=kpi) for kpi in ("one", "two"))
    # Two sample variances, of 256 and 400 normals.
    assert noisy.training_shares["f"] == pytest.approx(0.5, rel=3 * np.sqrt(2 / 256 + 2 / 400))
    share = noisy.training_shares["f"]
    assert noisy.more_data.loc["f", 10] / noisy.width == pytest.approx(
        np.sqrt(share + (1 - share) / 10 + 0.01), rel=0.05
    )
    assert "Train it for longer" in str(noisy)
    assert clean.more_data.loc["f", 10] / clean.width == pytest.approx(np.sqrt(0.1 + 0.01), rel=0.1)
    assert not clean.needs_training


def test_no_width_is_promised_for_a_surrogate_whose_learning_is_unknown_unless_it_hardly_matters(tmp_path):
    plan = learned_study(None).plan(kpi="one", costs={"f": 1}, budget=1000)
    assert plan.more_data.isna().to_numpy().tolist() == [[False, True, True], [False] * 3]
    assert np.isnan(plan.allocation_width)
    assert "for f cannot be predicted" in str(plan)
    plan.report(tmp_path / "plan.html")
    assert (
        "nan" not in str(plan) + re.sub(r"<img.*?>", "", (tmp_path / "plan.html").read_text()).lower().split("<body")[1]
    )
    assert learned_study(None, weight=0.03).plan(kpi="one").more_data.notna().all(axis=None)
