"""Studies in which no bootstrap can hold its level, and those in which the runs' range would mislead."""

import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax import submodels as sm

ROWS = np.random.default_rng(0).normal(size=100)
ROWS -= ROWS.mean()


def of_mean(rows, kpi=lambda mean: mean, **options):
    submodels = {"x": suq.Bootstrap(sm.Empirical(), rows)}
    return suq.quantify(lambda key, m: kpi(m["x"].mean), submodels, key=0, replications=2, **options)


def test_a_jump_is_named_and_not_taken_for_a_bias():
    with pytest.warns(suq.SuqWarning, match="jumps between the refits"):
        result = of_mean(ROWS - 0.001, lambda mean: 5.0 * (mean > 0) + mean)
    assert result.interval().estimate == pytest.approx(-0.001, abs=1e-5)


def test_a_mean_that_a_few_rows_carry_is_named():
    with pytest.warns(suq.SuqWarning, match="rests on a few rows"):
        of_mean(np.random.default_rng(0).permutation(np.append(ROWS, [60.0, 80.0])))


def test_a_few_instances_above_zero_do_not_bound_the_kpi():
    low, high = (of_mean(ROWS, lambda mean, shift=shift: mean + shift, instances=3) for shift in (0.2, -5))
    assert low.means().min() > 0 > low.interval(0.99).low
    assert low.interval(0.99).low == pytest.approx(high.interval(0.99).low + 5.2, abs=1e-4)


def test_shocks_that_only_the_design_meets_move_the_estimate(make_result):
    result, _ = make_result(np.random.default_rng(0), lambda a: 0.1 * a, sources=1, centre=0.0, kind="bootstrap")
    outputs = result._runs.outputs["y"]
    outputs[0, ::400] -= 1000
    assert result.interval().estimate == pytest.approx(outputs.mean())
    assert result.interval().high < -0.5


def test_a_percentage_that_is_always_full_is_bounded_as_a_share_is():
    with pytest.warns(suq.SuqWarning, match="too few events"):
        result = suq.quantify(lambda key, m: 100.0 * (jax.random.uniform(key) < 2), {}, key=0)
    assert result.interval().low == pytest.approx(100 * (1 + np.log(0.05) / len(result.to_frame())))


def test_shapley_shares_need_replications_to_take_noise_out():
    submodels = {name: suq.Bootstrap(sm.Normal(), ROWS) for name in "ab"}
    result = suq.quantify(
        lambda key, m: m["a"].mean + jax.random.normal(key), submodels, key=0, replications=1, shapley=True
    )
    with pytest.raises(suq.SuqError, match="two `replications`"):
        result.attribution(method="shapley")
