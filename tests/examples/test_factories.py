import numpy as np
import pytest

import suq_jax as suq
from suq_jax import submodels as sm

EXAMPLE = suq.examples.supply_chain()


def batch_days(rng, units, changeover, factory):
    free = [0.3 * changeover] * 3
    for _ in range(4):
        ready = 0.0
        for station, days in enumerate((0.030, 0.040, 0.025)):
            work = days * units / 4 * (1, 1.3)[factory] * rng.lognormal(-0.045, 0.3)
            ready = free[station] = max(ready, free[station]) + work
    return ready + (rng.exponential(100) < units) * rng.lognormal(0, 0.3)


def month(rng):
    """The true system as a plain loop."""
    stock, orders, set_up, busy, on_the_road, cost = [50.0, 50.0], [[0.0, 0.0], [0.0, 0.0]], [0, 1], [0, 0], [], 0
    transit = (1.0, 0.5)
    for day in range(30):
        for due, product, units in on_the_road:
            stock[product] += units * (due <= day)
        on_the_road = [shipment for shipment in on_the_road if shipment[0] > day]
        backlog = [sum(row) for row in orders]
        for product in (0, 1):
            demand = rng.gamma(3, 4)
            stock[product] -= demand
            cost += max(stock[product], -5 * stock[product])
            quotes = [
                max(busy[f], day) + transit[f] + batch_days(rng, min(backlog[f] + demand, 80), set_up[f] != product, f)
                for f in (0, 1)
            ]
            orders[np.argmin(quotes)][product] += demand
        for f in (0, 1):
            if busy[f] < day + 1 and any(orders[f]):
                urgency = {
                    p: orders[f][p] * (1 + (p == set_up[f]) / 2) + max(25 - stock[p], 0) for p in (0, 1) if orders[f][p]
                }
                product = max(urgency, key=urgency.get)
                units = min(orders[f][product], 40)
                busy[f] = max(busy[f], day) + batch_days(rng, units, product != set_up[f], f)
                orders[f][product] -= units
                set_up[f] = product
                on_the_road.append((busy[f] + transit[f], product, units))
    return cost / 30


def test_the_true_system_agrees_with_a_plain_loop():
    rng = np.random.default_rng(0)
    plain = np.array([month(rng) for _ in range(600)])
    ours = np.asarray(suq.simulate(EXAMPLE.simulator, EXAMPLE.truth, key=0, replications=4000))
    # Costs have a long tail, which the logarithm tames.
    error = np.log(ours).std() * np.sqrt(1 / len(plain) + 1 / len(ours))
    assert np.log(ours).mean() == pytest.approx(np.log(plain).mean(), abs=3.5 * error)


def test_a_study_runs_all_three_kinds_of_submodel(check_lowering):
    submodels = EXAMPLE.fit(0)
    assert isinstance(submodels["line"].learner, sm.ConditionalVAE)
    check_lowering(EXAMPLE.simulator, submodels, instances=7)
    result = suq.quantify(EXAMPLE.simulator, submodels, key=0, instances=7, stacks=4, replications=64)
    assert set(result.attribution().index) == {*EXAMPLE.truth, "interaction", "noise"}
    assert result.diagnostics["scheduler"]["oob_accuracy"] > 0.85
    assert result.diagnostics["line"]["oob_coverage"] == pytest.approx(0.9, abs=3 * 0.3 / np.sqrt(480))
    interval = result.interval(0.999)
    assert (
        interval.low < suq.simulate(EXAMPLE.simulator, EXAMPLE.truth, key=0, replications=4000).mean() < interval.high
    )


def test_too_few_days_are_refused():
    with pytest.raises(suq.SuqError, match="`days` must"):
        suq.examples.supply_chain(days=3)
