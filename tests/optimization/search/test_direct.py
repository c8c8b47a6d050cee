import itertools
from concurrent.futures import ThreadPoolExecutor

import jax.numpy as jnp
import numpy as np
import optax
import pytest
from scipy import stats

import suq_jax as suq
from experiments.hard_searches import KNOWN, late_order
from suq_jax import optimization as opt

EXACT = {"key": 0, "replications": 2}
"""For simulators without noise."""
LOADS = np.array([0.9, 2.6, 1.7, 3.4, 0.4, 2.2])


def delays(servers):
    return (LOADS**2 / (servers * np.maximum(servers - LOADS, 1e-3))).sum(axis=-1)


def test_staffing_on_a_host_matches_enumeration():
    calls = []

    def simulator(rng, models, decision):
        calls.append(decision.dtype.kind)
        return {"wages": decision @ wages, "wait": delays(decision)}

    wages = np.array([3, 2, 4, 1, 2, 5])
    options = {"bounds": (np.ones(6), np.full(6, 7)), "kpi": "wages", "constraint": opt.Constraint("wait", 2.5)}
    with ThreadPoolExecutor(1) as executor:
        found = opt.minimize(suq.host(simulator), {}, integer=True, executor=executor, **options, **EXACT)
    plans = np.array(list(itertools.product(range(1, 8), repeat=6)))
    assert found.value == (plans @ wages)[delays(plans) <= 2.5].min()
    assert (found.stopped, set(calls)) == ("converged", {"i"})
    assert len(calls) < len(plans) / 100


def test_a_mixed_decision_on_a_curved_limit():
    def simulator(key, models, decision):
        return {"cost": 5 * decision[0] + decision[1] + 2 * decision[2], "wait": 60 / decision.prod()}

    options = {"bounds": ([1, 0.1, 0.1], [9, 10, 10]), "kpi": "cost", "constraint": opt.Constraint("wait", 1)}
    found = opt.minimize(simulator, {}, integer=[True, False, False], **options, **EXACT)
    machines = np.arange(1, 10)
    assert found.value == pytest.approx((5 * machines + 2 * np.sqrt(120 / machines)).min(), rel=0.01)
    assert found.decision[0] % 1 == 0
    assert found.constraints["met"].all()


@pytest.mark.parametrize("start", [[7, 4.0], [15, 1.9]])
def test_a_whole_coordinate_moves_along_a_ridge(start):
    def cost(machines, speed):
        return 3 * machines + machines * speed**2 / 2 + 150 * stats.norm.sf(machines * speed, 20, 4)

    simulator = suq.host(lambda rng, models, decision: cost(*decision))
    options = {"bounds": (np.array([1, 0.5]), np.array([30, 8])), "start": start, "integer": [True, False]}
    with ThreadPoolExecutor(1) as executor:
        found = opt.minimize(simulator, {}, executor=executor, **options, **EXACT)
    least = cost(np.arange(1, 31)[:, None], np.linspace(0.5, 8, 1501)).min()
    assert found.value == pytest.approx(least, rel=0.003)  # 10 machines lose 0.6%.
    assert found.stopped == "converged"


def test_a_chance_constraint_from_a_start_where_it_is_flat():
    options = {"key": 0, "bounds": (-60, 30), "kpi": "size"}
    found = opt.minimize(late_order, KNOWN, constraint=opt.Constraint("late", 0.1), **options)
    error = (0.1 * 0.9 / 16384) ** 0.5
    assert stats.norm.sf(found.decision, 10, 2) == pytest.approx(0.1 - 2 * error, abs=4 * error + 0.005)
    with pytest.warns(suq.SuqWarning, match="constraint unmet"):
        assert opt.minimize(late_order, KNOWN, constraint=opt.Constraint("late", -1), **options).stopped == "infeasible"


def test_a_staircase_and_a_jump_within_a_projection():
    found = opt.minimize(
        lambda key, models, decision: decision + 50 / (1 + jnp.floor(decision)), {}, bounds=(0, 30), **EXACT
    )
    assert found.value == pytest.approx(6 + 50 / 7, rel=0.01)

    def cost(key, models, decision):
        return ((decision - np.array([0.6, 0.4, 0.0])) ** 2).sum() + (decision[0] > 0.4)

    found = opt.minimize(cost, {}, projection=optax.projections.projection_simplex, start=np.eye(3)[2], **EXACT)
    assert found.decision == pytest.approx([0.4, 0.5, 0.1], abs=0.03)


def test_a_budget_is_kept():
    def simulator(rng, models, decision):
        return 100 * (decision[1] - decision[0] ** 2) ** 2 + (1 - decision[0]) ** 2 + rng.normal()

    options = {"bounds": (np.full(2, -2), np.full(2, 2)), "start": [-1.5, 2], "max_runs": 100}
    with ThreadPoolExecutor(1) as executor:
        found = opt.minimize(suq.host(simulator), {}, key=0, executor=executor, **options)
    assert found.stopped == "budget"
    assert 100 - 4 * 4 < found.trace["runs"].iloc[-1] <= 100
