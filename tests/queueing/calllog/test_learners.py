import jax
import numpy as np
import pytest
import scipy.stats

from suq_jax.queueing.calllog import parts
from suq_jax.queueing.calllog.durations import LONGEST_PATIENCE, SLICES, HandleTimes, LifeTable, Tabulated
from suq_jax.queueing.calllog.merging import merge_groups
from suq_jax.queueing.calllog.variation import DayToDay, NextPeriod


def test_handle_times_keep_the_weighted_mean_and_quantiles():
    rng = np.random.default_rng(0)
    times, weights = rng.lognormal(5, 1.2, 20_000).round(), rng.integers(3, size=20_000)
    values = HandleTimes().fit(None, times, weights).values
    assert values.mean() == pytest.approx(np.average(times, weights=weights), rel=1e-9)
    ends = np.quantile(np.repeat(times, weights), np.linspace(0, 1, SLICES + 1), method="inverted_cdf")
    assert ((ends[:-1] - 1e-6 <= values) & (values <= ends[1:] + 1e-6)).all()


def test_the_life_table_agrees_with_kaplan_meier():
    rng = np.random.default_rng(0)
    patience, offered = rng.weibull(0.7, 20_000) * 300, rng.exponential(100, 20_000)
    wait, served = np.minimum(patience, offered), offered < patience
    learner, data = LifeTable.tabulate(rng.integers(2, size=20_000), wait, served, 2)
    values = learner.fit(None, data, np.ones(2)).values
    curve = scipy.stats.ecdf(scipy.stats.CensoredData.right_censored(wait, served)).cdf
    edges = np.array(learner.edges[1:-1])
    np.testing.assert_allclose(np.searchsorted(values, edges) / SLICES, curve.evaluate(edges), atol=2 / SLICES)
    nobody_gave_up = learner.fit(None, (0 * data[0], data[1]), np.ones(2))
    assert (nobody_gave_up.values == LONGEST_PATIENCE).all()


def test_remaining_times_are_conditional_on_the_time_elapsed():
    law, rng = Tabulated(np.array([1.0, 2.0, 5.0, 9.0])), np.random.default_rng(0)
    left = law.sample_remaining(rng, np.full(4000, 2.0))
    assert set(left) == {3, 7}
    assert abs(left.mean() - 5) < 4 * 2 / np.sqrt(4000)
    assert law.sample_remaining(rng, np.array([20.0])) == 0


@pytest.mark.parametrize("spread", [0.0, 0.3])
def test_simulated_counts_vary_as_much_as_the_real_ones(spread):
    rng, days = np.random.default_rng(0), 4000
    counts = rng.poisson(10 * rng.lognormal(0, spread, (days, 1)) * rng.lognormal(0, spread, (days, 20)))
    demand = DayToDay().fit(None, (counts, counts), np.ones(days)).demand
    simulated = rng.poisson(counts.mean(axis=0) * demand)
    for axis in [(), 1]:  # Periods, and whole days.
        assert simulated.sum(axis).var() == pytest.approx(counts.sum(axis).var(), rel=4 * np.sqrt(2 / days))


def test_the_outlook_finds_known_slopes():
    rng, shape = np.random.default_rng(0), (2000, 5)
    calls, agents = rng.uniform(50, 150, shape), rng.integers(2, 8, shape)
    rosters = 1 + 0.8 * agents + rng.normal(0, 0.5, shape)
    outlook = NextPeriod().fit(None, (rng.poisson(20 + 0.2 * calls), rosters, calls, agents), np.ones(2000))
    np.testing.assert_allclose(outlook.staffing.slope, 0.8, atol=4 * 0.5 / agents.std() / 100)
    np.testing.assert_allclose(40 * outlook.demand.slope, 0.2, atol=4 * np.sqrt(40) / calls.std() / 100)
    assert outlook.rest.staffing.std() == pytest.approx(0.5, rel=4 / np.sqrt(2e4))


@pytest.mark.parametrize("uniform", [0.2, 0.8])
def test_whole_agents_keep_each_periods_time_on_duty(uniform):
    levels, edges = np.array([5.4, 3.0000002, 0.25, 0.0]), np.array([0.0, 100, 200, 300, 350])
    roster = jax.jit(parts.whole_agents)(np.full(4, uniform), levels, edges)
    staffing, shifts = np.asarray(roster["staffing"]), np.asarray(roster["shifts"])
    np.testing.assert_allclose((staffing[:-1] * np.diff(shifts)).reshape(4, 2).sum(1), [540, 300, 25, 0], rtol=1e-5)
    assert staffing[2:4].tolist() == [3, 3]
    assert staffing[-1] == 1


def test_merged_groups_keep_their_own_rates_and_durations():
    rates, edges = np.array([[3.0, 0.0], [1.0, 2.0], [0.0, 2.0]]), np.array([100.0, 1100, 1600])
    laws = [Tabulated(np.array([10.0 * group, 10.0 * group + 1])) for group in range(3)]

    @jax.jit
    def draw(key, other):
        merged = merge_groups(key, edges, rates, laws, laws)
        return merged.arrivals.sample(other, (7000,), start=100.0), merged.durations.sample(other, (7000,))

    times, durations = map(np.asarray, draw(jax.random.key(0), jax.random.key(1)))
    assert (durations[:, 0] // 10 == durations[:, 1] // 10).all()
    assert abs(np.corrcoef(durations.T % 10)[0, 1]) < 4 / np.sqrt(7000)
    counts, expected = np.histogram2d(durations[:, 0] // 10, times, [range(4), edges])[0], rates * np.diff(edges)
    assert (abs(counts - expected) <= 4 * np.sqrt(expected)).all()
