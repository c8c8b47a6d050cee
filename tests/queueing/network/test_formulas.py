"""Long runs against closed forms. Each tolerance is four standard errors over the replications."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from scipy import stats

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.submodels import ExponentialDistribution as Exponential


def assert_means(found, expected):
    for kpi, value in expected.items():
        error = stats.sem(found[kpi])
        assert abs(found[kpi].mean() - value) < 4 * error, kpi
        assert error < 0.03 * value, kpi


def birth_and_death(rate, service_rate, servers, most):
    """The long-run probability of each number present."""
    odds = np.cumprod([1, *(rate / (service_rate * min(count, servers)) for count in range(1, most + 1))])
    return odds / odds.sum()


def test_a_network_with_loops_and_a_delay_is_jacksons():
    names = ["a", "b", "c"]
    onward = np.array([[0.1, 0.5, 0.2], [0.3, 0.0, 0.4], [0.0, 0.25, 0.0]])
    entering = np.array([0.7, 0.3, 0.0])
    service_rates, servers = [1.0, 1.8, 0.5], [2, 1, None]

    def simulator(key, models):
        stations = {
            n: q.Station(Exponential(r), servers=s) for n, r, s in zip(names, service_rates, servers, strict=True)
        }
        after = {name: dict(zip(names, row, strict=True)) for name, row in zip(names, onward, strict=True)}
        jobs = q.CustomerClass(Exponential(1.0), enter={"a": 0.7, "b": 0.3}, after=after, max_arrivals=q.room_for(700))
        kpis = q.Network(stations, {"job": jobs}, max_delayed=20).run(key, end=700.0).kpis(100.0, 600.0)
        found = {"present": kpis.mean_present, "time": kpis.mean_time, "busy": kpis.utilisation("a")}
        for name in names:
            found |= {f"{name} flow": kpis.at(name).throughput / 500, f"{name} time": kpis.at(name).mean_time}
        return found | {"b queue": kpis.at("b").mean_queue_length, "b late": 1 - kpis.at("b").service_level(1.0)}

    flows = np.linalg.solve(np.eye(3) - onward.T, entering)
    present = [
        birth_and_death(f, r, s or 400, 400) @ np.arange(401)
        for f, r, s in zip(flows, service_rates, servers, strict=True)
    ]
    load = flows[1] / service_rates[1]
    expected = {"present": sum(present), "time": sum(present), "busy": flows[0] / 2, "b queue": load**2 / (1 - load)}
    expected["b late"] = load * math.exp(flows[1] - service_rates[1])
    for name, flow, number in zip(names, flows, present, strict=True):
        expected |= {f"{name} flow": flow, f"{name} time": number / flow}
    assert_means(suq.simulate(simulator, {}, key=0, replications=256), expected)


def test_a_finite_room_is_an_m_m_c_k_queue_whose_size_is_a_decision():
    def simulator(key, models, state):
        desk = q.Station(Exponential(1.0), servers=q.Pool("clerks", state[0], max_servers=4), room=state[1])
        after = {"desk": {"desk": state[2] / 100}}
        callers = q.CustomerClass(Exponential(3.0), enter="desk", after=after, max_arrivals=q.room_for(900))
        kpis = q.Network({"desk": desk}, {"caller": callers}).run(key, close=300.0).kpis(20.0, 290.0)
        return {"lost": kpis.lost / (3 * 270), "present": kpis.mean_present, "busy": kpis.utilisation("clerks")}

    # Rework changes nobody's number, so it only lengthens the service: the customer must not be lost for it.
    sizes = np.array([[3, 4, 0], [2, 0, 0], [4, 1, 40]])
    found = suq.simulate(simulator, {}, key=0, replications=64, states=sizes)
    for row, (servers, room, reworked) in enumerate(sizes):
        service_rate = 1 - reworked / 100
        shares = birth_and_death(3.0, service_rate, servers, servers + room)
        expected = {
            "lost": shares[-1],
            "present": shares @ np.arange(len(shares)),
            "busy": 3 * (1 - shares[-1]) / servers / service_rate,
        }
        assert_means({kpi: values[row] for kpi, values in found.items()}, expected)


@pytest.mark.parametrize("form", ["distribution", "function"])
def test_a_hot_start_draws_what_is_left_given_the_time_elapsed(form):
    law = sm.WeibullDistribution(2.5, 3.0)
    given = law if form == "distribution" else lambda key, situation: law.sample(key)
    rows = [("served", "desk", 0.0, 1.0, None), ("waiting", "closed", 2.0, None, None)]
    table = pd.DataFrame(rows, columns=["case", "station", "arrival", "start", "end"])
    state = q.read_visits(table, period=(0.0, 4.0)).snapshot(4.0)
    stations = {"closed": q.Station(1.0, servers=0, patience=given), "desk": q.Station(given)}
    customers = q.CustomerClass(law, enter={"desk": 0.5, "closed": 0.5}, max_arrivals=40)
    network = q.Network(stations, {"anybody": customers}, max_waiting=16)

    def run(key):
        log = network.run(key, state=state, close=30.0)
        return jnp.append(log.visits.left[:2], log.visits.arrival[2])

    found = np.asarray(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 1000)))
    whole = stats.weibull_min(2.5, scale=3.0)
    # The service began at 1, the wait at 2, and the gap to the next arrival at 2.
    for times, began in zip(found.T, (1.0, 2.0, 2.0), strict=True):
        assert stats.kstest(whole.sf(times - began) / whole.sf(4.0 - began), "uniform").pvalue > 1e-4
