"""The experiments on decisions."""

import itertools

import numpy as np
import pytest
from scipy import optimize, stats

from experiments import (
    allocation_gain,
    further_selections,
    hard_searches,
    hard_selections,
    network_staffing,
    optimization_answers,
    out_of_sample,
    selection_guarantee,
    simopt_peers,
    staffing_decision,
)
from experiments.common.decision_problems import TWO_STREAM_DESIGNS
from tests.experiments.tolerances import assert_near, assert_rate, standard_error


def test_optimization_answers():
    figures = optimization_answers.main(quick=True)
    # The larger of two standard normals, from 2,048 antithetic pairs. A pair's mean is |X - Y| / 2.
    error = np.sqrt((1 / 2 - 1 / np.pi) / 2048)
    assert_near(figures["expected risk"], np.pi**-0.5, error)
    assert_near(figures["knowledge gradient"], 0.2095, error)
    assert figures["drop rates"] == pytest.approx([0.5775, 0.1693, 0.0761], abs=1e-4)
    assert figures["allocation"] == pytest.approx([3.2785, 3.3608, 6.8427, 11.0535, 12.1038], rel=1e-3)
    assert figures["rate"] == pytest.approx(0.33744, rel=1e-4)


def bayesian_order(data, tail):
    """The order that demand exceeds a third of the time, under the `tail` of the posterior with the least demand."""
    shape = out_of_sample.PRIOR + len(data)
    total = out_of_sample.PRIOR + data.sum()
    least_rate = stats.gamma.isf(tail, shape) / total

    def excess(order):
        return (total / (total + order)) ** shape * stats.gamma.sf(least_rate * (total + order), shape) / tail - 1 / 3

    return min(optimize.brentq(excess, 0, 10 * total), out_of_sample.ORDERS[-1])


def test_out_of_sample():
    figures = out_of_sample.main(quick=True)
    assert figures["Exponential", 5]["best"] == pytest.approx(5 * np.log(3) - 10, abs=1e-3)
    step = out_of_sample.ORDERS[1]
    for found in figures.values():
        orders = found["orders"]
        for formulation, tail in {"BRO, mean": 1, "BRO, CVaR 0.8": 0.2}.items():
            expected = [bayesian_order(data, tail) for data in found["data"]]
            np.testing.assert_allclose(orders[formulation], expected, atol=step, rtol=0.01)
        # The worst case in a ball has less demand.
        for robust, plain in [("DRO", "Empirical"), ("Bayesian-DRO", "BRO, mean")]:
            assert (orders[robust] <= orders[plain]).all()
            assert orders[robust].mean() < orders[plain].mean()


def test_selection_guarantee():
    (runs,) = selection_guarantee.main(quick=True).values()
    assert_rate(runs.index == 0, at_least=0.95)
    replications = runs.replications.sum(axis=1)
    assert_near(replications.mean(), 163, standard_error(replications))  # KN's cost in this slippage configuration.


def test_hard_selections():
    figures = hard_selections.main(quick=True)
    for runs in figures.values():
        assert_rate(runs["wrong"] & runs["guaranteed"], at_most=0.05)
    assert_rate(figures["A skewed cost", "SEIU-MCB"]["guaranteed"], at_least=0.3)  # In full it is 0.51.


def test_further_selections():
    (runs,) = further_selections.main(quick=True).values()
    assert_rate(runs["wrong"] & runs["guaranteed"], at_most=0.05)
    assert runs["guaranteed"].any()


def test_hard_searches():
    figures = hard_searches.main(quick=True)
    for name in ("A jump, minimize", "A chance constraint, minimize", "Six unknown means, BayesianSGD"):
        assert np.abs(figures[name]).max() < 0.02
    assert figures["A jump, BayesianSGD"].max() < 0.05  # With the pathwise gradient it is 0.76.
    assert figures["(s, S), minimize"].max() < 0.01
    assert figures["share of enumeration"].max() < 0.1
    assert_near(figures["chances"], 0.1, (0.1 * 0.9 / 16384) ** 0.5 * 2)  # The margin is two errors itself.


def test_network_staffing():
    figures = network_staffing.main(quick=True)
    (plan,) = figures["plans"]
    assert figures["wages"] == [plan @ network_staffing.WAGES]
    # Two runs place the limit only roughly. The search starts from wages of 88, and the best plan's are near 57.
    assert 45 < figures["wages"][0] < 75


def test_a_few_plans_stand_for_all_cheaper_ones():
    def wait(plans):
        return (network_staffing.MINUTES * 4 / plans**2).sum(axis=-1)

    plans = np.array(list(itertools.product(range(1, 7), repeat=6)))
    least = (plans @ network_staffing.WAGES)[wait(plans) <= network_staffing.WAIT_LIMIT].min()
    for wages, has_cheaper in [(least, False), (least + 1, True)]:
        rivals = network_staffing.cheaper_plans(wages, lambda plan: (wait(plan), 0))
        assert (min(rivals.values())[0] <= network_staffing.WAIT_LIMIT) == has_cheaper


def test_simopt_peers():
    pytest.importorskip("simopt", reason=simopt_peers.ABSENT)
    (figures,) = simopt_peers.main(quick=True).values()
    assert figures["minimize"].mean() < figures["Start"].mean()


def test_allocation_gain():
    figures = allocation_gain.main(quick=True)
    truth = TWO_STREAM_DESIGNS[:, 0]
    slopes = TWO_STREAM_DESIGNS[:, 1:3]
    noise = TWO_STREAM_DESIGNS[:, 3]
    equal = figures["Three candidates", "equal"][:, -1]
    assert_near(equal.mean(axis=0), truth, standard_error(equal))

    # The window holds 5 stages of 10 runs each, and all of those had at least 12 observations of each stream.
    variances = (slopes[1:] ** 2).sum(axis=1) / 12 + (noise[0] ** 2 + noise[1:] ** 2) / 50
    least = 1 - stats.norm.sf(truth[1:] / np.sqrt(variances)).sum()
    for means in figures.values():
        assert_rate(means[:, -1].argmin(axis=1) == 0, at_least=least)


def test_staffing_decision():
    solution = staffing_decision.main(quick=True)["robust"]
    # The offered load is 12.8 experts. Erlang C gives waits of minutes with 13, and of 7 seconds with 18.
    with_13, with_18 = solution.trace[solution.constraints.index[0]]
    assert with_13 > staffing_decision.LIMIT > with_18 > 0
    assert solution.value == np.sum(solution.decision) == 18
