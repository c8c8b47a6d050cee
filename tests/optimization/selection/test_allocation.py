import jax
import numpy as np
import pytest
from scipy import optimize

import suq_jax as suq
from experiments.common import decision_problems as problems
from suq_jax import optimization as opt

DESIGNS = problems.TWO_STREAM_DESIGNS
OPTIMUM = [3.2785, 3.3608, 6.8427, 11.0535, 12.1038]
PROBLEM = {
    "means": DESIGNS[:, 0],
    "variances": DESIGNS[:, 3] ** 2,
    "gradients": {"x": DESIGNS[:, 1], "y": DESIGNS[:, 2]},
    "covariances": {"x": 1, "y": 1},
    "costs": {"x": 1, "y": 2},
    "data_budget": 10,
    "simulation_budget": 30,
    "drop_rate": 0.5,
}


def test_the_reference_optimum():
    best = opt.optimal_allocation(**PROBLEM)
    assert [*best.observations.values(), *best.replications] == pytest.approx(OPTIMUM, abs=1e-4)
    assert best.rate == pytest.approx(0.33744, abs=1e-5)
    assert "3.361 of y" in str(best)


def test_against_a_general_solver():
    rng = np.random.default_rng(0)
    means, variances = np.array([1.0, 0.0, 0.7, 2.0]), rng.uniform(1, 5, 4)
    gradients, covariance = {"x": rng.normal(size=(4, 2)), "y": rng.normal(size=4)}, np.array([[2, 0.5], [0.5, 1]])
    changes = {"means": means, "variances": variances, "gradients": gradients, "drop_rate": 0}
    best = opt.optimal_allocation(**PROBLEM | changes | {"covariances": {"x": covariance, "y": 3}})

    def slack(point):
        x, y = gradients["x"] - gradients["x"][1], gradients["y"] - gradients["y"][1]
        inputs, noise = np.diag(x @ covariance @ x.T) / point[0] + 3 * y**2 / point[1], variances / point[2:6]
        return np.delete(point[6] * means**2 - (2 * inputs + noise + noise[1]), 1)

    budgets = optimize.LinearConstraint([[1, 2, 0, 0, 0, 0, 0], [0, 0, 1, 1, 1, 1, 0]], [10, 30], [10, 30])
    options = {"constraints": [budgets, {"type": "ineq", "fun": slack}], "bounds": [(1e-3, None)] * 7, "tol": 1e-12}
    solved = optimize.minimize(lambda point: point[6], [4, 3, 7, 8, 7, 8, 20], method="SLSQP", **options)
    assert best.rate == pytest.approx(0.5 / solved.fun, rel=1e-6)
    assert [*best.observations.values(), *best.replications] == pytest.approx(solved.x[:6], rel=0.01)


def test_the_sequential_procedure_keeps_its_budgets_and_nears_the_optimum():
    runs = problems.repeat(problems.sequential_allocation(DESIGNS, 1000), 16)
    x, y = runs.trace["observations of x"], runs.trace["observations of y"]
    unspent = 30 + 10 * np.arange(1000) - (x + 2 * y)
    assert (unspent.min(), unspent.max()) == (0, 1)
    assert (runs.trace["replications"].sum(axis=2) == 30 * np.arange(1, 1001)).all()
    shares = np.column_stack([x[:, -1], y[:, -1], runs.replications]) / 1000
    assert (np.abs(shares.mean(axis=0) - OPTIMUM) < 0.01 * np.array(OPTIMUM) + 4 * shares.std(axis=0) / 4).all()
    assert (shares.std(axis=0) < 0.15 * np.array(OPTIMUM)).all()
    totals, stages = np.pad(runs.trace["replications"], [(0, 0), (1, 0), (0, 0)]), np.arange(1, 1001)
    windows = totals[:, stages] - totals[:, stages // 2]
    assert (windows >= np.maximum(10, np.sqrt(stages - 1) + 1)[:, None]).all()  # Even just after a stage is dropped.
    assert set(runs.stopped) == {"budget"}
    assert not runs.guaranteed.any()


def test_live_steps_under_the_equal_rule_with_fewer_runs_than_candidates():
    streams = {"x": problems.UNIT_NORMAL, "y": problems.UNIT_NORMAL}
    estimator = opt.MovingAverage(problems.linear_simulator, streams, candidates=DESIGNS, replications=1, drop_rate=0.9)
    procedure = opt.SequentialAllocation(estimator, costs={"x": 1, "y": 2}, data_budget=4, method="equal")
    step, state, rng = jax.jit(procedure.step), procedure.init(), np.random.default_rng(0)
    for key in jax.random.split(jax.random.key(0), 20):
        state, _ = step(key, state, {name: rng.normal(size=rows) for name, rows in procedure.capacity.items()})
    assert (state.plan.observations, state.plan.replications.tolist()) == ({"x": 2, "y": 1}, [0, 1, 0])
    chosen = procedure.result(0, state)
    assert chosen.stopped == "running"
    assert np.isfinite(chosen.trace["means"][:20]).all()  # Though the last window holds two outputs in all.
    assert np.asarray(chosen.trace["means"])[19] == pytest.approx(np.asarray(chosen.means), abs=1e-5)
    with pytest.raises(suq.SuqError, match="may ask for 10 rows"):
        procedure.run(0, problems.normal_data(3, "xy"))


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"means": [0, 0, 1]}, "tie for best"),
        ({"variances": [1, 0, 1]}, "above 0"),
        ({"costs": {"x": 1}}, "for each stream"),
        ({"covariances": {"x": np.eye(2), "y": 1}}, "must have shape"),
        ({"data_budget": -1}, "`data_budget`"),
    ],
)
def test_bad_input(changes, message):
    with pytest.raises(suq.SuqError, match=message):
        opt.optimal_allocation(**PROBLEM | changes)
