from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats

import suq_jax as suq
from suq_jax import optimization as opt

DRAWS = np.random.default_rng(0).normal(size=4000)
SUBMODELS = {"t": suq.Instances(DRAWS[:64], kind="posterior")}
SCENARIOS = {
    "current": {"slopes": [0.5, 0.5], "spread": 3.0},
    "proposed": {"slopes": [0.0], "spread": 1.0, "rent": 0.5},
}


def cost(key, m, decision, state=1.0):
    total = (
        decision.get("rent", 0.0) * state
        + decision["slopes"].sum() * m["t"]
        + decision["spread"] * jax.random.normal(key)
    )
    return {"total": total, "rent": decision.get("rent", 0.0), "path": total * jnp.arange(1, 4)}


def test_scenarios_that_are_not_alike_are_judged_on_several_kpis(tmp_path):
    worst = suq.Quantile("total", 0.9)
    comparison = opt.compare(cost, SUBMODELS, key=0, scenarios=SCENARIOS, kpi=["total", worst])
    assert (comparison.name, comparison.decision) == ("current", SCENARIOS["current"])
    assert comparison.table["gap"]["proposed"] == pytest.approx(0.5 - DRAWS[:64].mean(), abs=4 * 2 / 16384**0.5)
    assert comparison.table["probability_best"]["current"] == pytest.approx((DRAWS[:64] < 0.5).mean(), abs=0.05)
    expected = DRAWS[:64].mean() + 2 * scipy.stats.norm.ppf(0.9) - 0.5
    assert comparison.of(worst).differences["estimate"]["current", "proposed"] == pytest.approx(expected, abs=0.15)
    assert comparison.to_frame().index.names == ["kpi", "scenario"]
    assert "Scenario 'proposed' has the smallest estimate of the 90% quantile of total" in str(comparison)
    assert comparison.plan().more_data[4]["t"] == pytest.approx(comparison.plan().width / 2, rel=0.1)
    comparison.save(tmp_path / "comparison.parquet")
    assert str(suq.load(tmp_path / "comparison.parquet")) == str(comparison)


def test_states_are_averaged_and_a_checkpoint_resumes(tmp_path):
    def run(scenarios):
        options = {"states": np.array([1.0, 5.0]), "replications": 8, "checkpoint": tmp_path}
        return opt.compare(cost, SUBMODELS, key=0, scenarios=scenarios, **options)

    comparison = run(SCENARIOS)
    assert comparison.kpis == ("total", "rent")
    by_state = comparison.difference("proposed", "current").interval(kpi="path").estimate
    expected = np.outer(np.array([0.5, 2.5]) - DRAWS[:64].mean(), [1, 2, 3])
    np.testing.assert_allclose(by_state, expected, atol=3 * 4 * 2 / 4096**0.5)
    assert comparison.table["gap"]["proposed"] == pytest.approx(by_state[:, 0].mean(), rel=1e-5)
    for path in tmp_path.glob("chunk-scenario1*"):
        path.unlink()
    pd.testing.assert_frame_equal(run(SCENARIOS).table, comparison.table)
    with pytest.raises(suq.SuqError, match="differs in: decision"):
        run(SCENARIOS | {"current": SCENARIOS["proposed"]})


def test_scenarios_share_their_random_numbers_as_candidates_do():
    simulator = suq.host(lambda rng, m, decision: decision * m["t"] + rng.normal())
    with ThreadPoolExecutor(1) as here:
        options = {"key": 0, "instances": 8, "stacks": 2, "replications": 2, "executor": here}
        named = opt.compare(simulator, SUBMODELS, scenarios={"one": 1.0, "two": 2.0}, **options)
        listed = opt.compare(simulator, SUBMODELS, candidates=[1.0, 2.0], **options)
    np.testing.assert_allclose(named.differences, listed.differences)


def test_scenarios_may_hold_functions_and_ragged_lists_and_are_still_saved(tmp_path):
    def routed(key, m, decision):
        return decision["rule"](m["t"]) + decision["routes"][1].sum() + jnp.ones(decision["beds"]).sum()

    scenarios = {
        "near": {"rule": jnp.sin, "routes": [[0, 1], [2]], "beds": 2},
        "far": {"rule": jnp.sin, "routes": [[0], [2, 4]], "beds": 3},
    }
    comparison = opt.compare(routed, SUBMODELS, key=0, scenarios=scenarios, replications=2)
    assert comparison.table["gap"]["far"] == pytest.approx(5)
    comparison.save(tmp_path / "routes.parquet")
    assert suq.load(tmp_path / "routes.parquet").decision == scenarios["near"] | {"rule": "<function sin>"}


def test_the_quantiles_of_counts_are_averaged_over_states_and_ties_go_to_the_likelier():
    def count(key, m, decision, state):
        return state + (jax.random.uniform(key) < decision + 0.01 * m["t"])

    options = {"states": np.array([1, 2]), "kpi": suq.Quantile("output", 0.5)}
    comparison = opt.compare(count, SUBMODELS, key=0, scenarios={"more": 0.3, "fewer": 0.1}, **options)
    assert comparison.table["estimate"].tolist() == [1.5, 1.5]
    assert comparison.name == "fewer"


def test_the_error_of_the_probability_is_its_spread_over_keys():
    submodels = {"t": suq.Instances(DRAWS, kind="posterior"), "u": suq.Instances(DRAWS, kind="posterior")}

    def simulator(key, m, decision):
        return decision * (2.1 + m["t"] + m["u"])

    options = {"candidates": [0.0, 1.0], "instances": 64, "stacks": 4, "replications": 2}
    rows = pd.DataFrame([opt.compare(simulator, submodels, key=key, **options).table.loc[1] for key in range(30)])
    spread = np.sqrt(np.mean((rows["probability_best"] - (2.1 + DRAWS[:1000, None] + DRAWS < 0).mean()) ** 2))
    assert rows["probability_error"].mean() == pytest.approx(spread, rel=3 / np.sqrt(2 * 30))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({}, "either"),
        ({"scenarios": {"only": 1.0}}, "at least two"),
        ({"scenarios": SCENARIOS, "kpi": "path"}, "'path' is an array"),
    ],
)
def test_refusals(options, message):
    with pytest.raises(suq.SuqError, match=message):
        opt.compare(cost, SUBMODELS, key=0, **options)
