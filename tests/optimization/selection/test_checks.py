"""`guaranteed` is false when an assumption fails, and says which."""

from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.hard_selections import DEMAND, LATE, PROBLEMS, STEP
from suq_jax import optimization as opt
from suq_jax import submodels as sm
from suq_jax.optimization.selection import checks
from suq_jax.optimization.streaming.streams import Moments

RNG = np.random.default_rng(0)


def test_a_pathwise_gradient_across_a_jump_loses_the_guarantee():
    problem = PROBLEMS[LATE]
    estimator = opt.MovingAverage(
        problem.simulator, {"d": sm.Exponential()}, candidates=[0, 1], gradient="pathwise", max_stages=5
    )
    with pytest.warns(suq.SuqWarning, match="output jumps"):
        chosen = opt.SEIUMCB(estimator, delta=1).run(0, lambda key: {"d": DEMAND.sample(key, (30,))})
    assert (chosen.stopped, bool(chosen.guaranteed)) == ("jumps", False)


def test_data_that_break_the_assumptions():
    estimator = opt.MovingAverage(
        problems.NEWSVENDOR, {"demand": sm.Exponential()}, candidates=[5.0, 99.0], max_stages=3
    )
    procedure = opt.SEIUMCB(estimator)
    draws = RNG.exponential(5, 200)
    cases = {"one survivor": draws, "dependent data": np.sort(draws), "misfit": RNG.uniform(4, 6, 200)}
    cases["cap"] = np.full(200, 5.0)

    def select(rows):
        return procedure.run(0, lambda key: {"demand": rows})

    assert jax.vmap(select)(np.stack(list(cases.values()))).stopped == list(cases)


@pytest.mark.parametrize("wrong", [{"output_scale": 0.5}, {"data_scale": {"x": 0.3}}, {"lipschitz": {"x": 0.5}}])
def test_constants_that_the_runs_contradict(wrong):
    designs = problems.THREE_DESIGNS * [10, 1, 1]
    estimator = opt.MovingAverage(
        problems.linear_simulator, {"x": problems.UNIT_NORMAL}, candidates=designs, max_stages=9
    )
    constants = {"output_scale": 1, "data_scale": {"x": 1}, "lipschitz": problems.slope_bounds(designs)}
    with pytest.warns(suq.SuqWarning, match="contradict"):
        assert opt.SEIU(estimator, **constants | wrong).run(0, problems.normal_data(50)).stopped == "constants"


def test_a_step_that_the_gradient_cannot_see():
    estimator = opt.MovingAverage(
        PROBLEMS[STEP].simulator, {"d": sm.Exponential()}, candidates=[0, 1], max_stages=1, replications=30
    )
    quantiles = RNG.permutation(stats.expon.ppf((np.arange(30) + 0.5) / 30))

    def select(mean):
        return opt.SEIUMCB(estimator).run(0, lambda key: {"d": mean * quantiles})

    # The step, at 4.95, lies about 1.4 and 8 standard errors above these estimates.
    assert jax.vmap(select)(np.array([4.0, 2.0])).stopped == ["nonlinear", "one survivor"]


def test_a_class_that_has_not_come_yet_is_waited_for():
    def simulator(key, models, decision):
        return jax.numpy.where(decision, 30.0 * (models["kind"].sample(key) == 2), 0.6)

    stream = opt.Stream(sm.CategoricalDistribution, lambda kind: jax.nn.one_hot(kind.astype(int), 3))
    estimator = opt.MovingAverage(simulator, {"kind": stream}, candidates=[0, 1], replications=30, max_stages=9)
    rows = RNG.integers(2, size=100)
    with pytest.warns(suq.SuqWarning, match="Every gradient"):
        chosen = opt.SEIUMCB(estimator).run(0, lambda key: {"kind": rows})
    # With a chance of 1 in 148, it stays away from 500 rows more often than the first stage's alpha, and from 600 less.
    assert (chosen.stages, chosen.index) == (6, 1)


def as_moments(rows):
    return Moments(np.float32(len(rows)), None, None, jax.numpy.pad(rows, (0, 256 - len(rows))))


def test_streams_that_move_together():
    first, second = RNG.normal(size=(2, 200))
    assert not checks.are_dependent(map(as_moments, [first, second[:150]]))
    assert checks.are_dependent(map(as_moments, [first, (second - first)[:150]]))


def test_a_law_of_counts_is_not_blamed_for_its_ties():
    assert not checks.misfits(as_moments(RNG.poisson(0.7, 200)), sm.PoissonDistribution(0.7))
    assert checks.misfits(as_moments(RNG.negative_binomial(1, 0.2, 200)), sm.PoissonDistribution(4.0))


def test_a_rare_cost_that_fresh_runs_meet_once_dismisses_nobody():
    fresh = np.zeros((2, 256, 1))
    fresh[0] = 0.3
    fresh[1, 0] = 20
    assert checks.is_far_from_normal(fresh, 1, np.zeros(2), variance_runs=30, mean_runs=np.full(2, 30), delta=0.3)


def test_kn_on_a_host_finds_a_cost_that_its_first_stage_missed():
    simulator = suq.host(lambda rng, models, decision: 20.0 * (rng.random() < 0.02) if decision else 0.1)
    options = {"key": 0, "candidates": [0, 1], "delta": 0.01, "replications": 2, "check_replications": 400}
    with ThreadPoolExecutor(1) as executor, pytest.warns(suq.SuqWarning, match="rare cost"):
        chosen = opt.kn(simulator, {}, executor=executor, **options)
    assert (chosen.index, chosen.stopped) == (1, "not normal")
