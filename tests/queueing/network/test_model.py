import collections
import dataclasses
import re

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.core.failures import collect_requirements
from suq_jax.core.programs import all_equations, fingerprint
from suq_jax.submodels import ExponentialDistribution as Exponential

GAPS = Exponential(1.0)


def two_stations(first=None, second=None, *, after=None, sizes=None, **customers):
    stations = {
        "a": q.Station(**{"duration": 0.5} | (first or {})),
        "b": q.Station(**{"duration": 0.5} | (second or {})),
    }
    customers = {"arrivals": GAPS, "enter": "a", "after": after or {"a": "b"}, "max_arrivals": 60} | customers
    return q.Network(stations, {"job": q.CustomerClass(**customers)}, **sizes or {})


def durations(network, station):
    """Each customer's first service there."""
    visits = jax.jit(lambda: network.run(3, close=20.0))().to_frame()
    visits = visits[visits["station"] == station].groupby("case").first()
    return visits["end"] - visits["start"]


def test_a_customer_meets_the_same_draws_whatever_else_changes():
    plain = two_stations({"duration": GAPS}, {"duration": GAPS}, after={"a": {"b": 0.6}})
    # Rework moves the draws into the loop.
    changed = q.Network(
        {
            "extra": q.Station(GAPS, servers=None),
            "b": q.Station(GAPS, priority=lambda situation: -situation.arrival),
            "a": q.Station(GAPS, servers=3),
        },
        {
            "job": q.CustomerClass(
                GAPS, enter="extra", after={"extra": "a", "a": {"b": 0.6}, "b": {"b": 0.3}}, max_arrivals=75
            )
        },
    )
    before, after = durations(plain, "b"), durations(changed, "b")
    assert len(before) > 5
    assert list(before.index) == list(after.index)
    np.testing.assert_allclose(before, after, atol=1e-4)


def test_the_streams_of_neighbouring_customers_visits_stations_and_keys_are_independent():
    def uniform(key, situation):
        return jax.random.uniform(key)

    twice = q.Choice(["a", "b"], lambda situation: situation.repeats > 0)
    each = {"duration": uniform, "servers": None}
    network = two_stations(each, each, after={"a": twice}, arrivals=sm.NormalDistribution(0.5, 0.0), max_arrivals=101)
    visits = jax.jit(jax.vmap(lambda key: network.run(key, close=50.25)))(
        jax.vmap(jax.random.key)(np.arange(64))
    ).to_frame()
    draws = (visits["end"] - visits["start"])[visits.sort_values(["run", "case", "arrival"], kind="stable").index]
    draws = draws.to_numpy().reshape(64, 100, 3)
    assert stats.kstest(draws.ravel(), "uniform").pvalue > 1e-4
    for axis in range(3):
        these, those = np.delete(draws, -1, axis).ravel(), np.delete(draws, 0, axis).ravel()
        assert abs(np.corrcoef(these, those)[0, 1]) < 4 / np.sqrt(len(these))


def test_a_feature_that_is_not_used_is_not_traced():
    def program(network):
        return jax.make_jaxpr(lambda key: network.run(key, end=10.0).kpis().mean_time)(jax.random.key(0))

    plain = program(two_stations())
    assert fingerprint(program(two_stations(sizes={"max_waiting": 7, "max_delayed": 9}))) == fingerprint(plain)
    size = len(list(all_equations(plain)))
    for feature in ({"patience": 1.0}, {"room": 1, "when_full": "block"}):
        assert len(list(all_equations(program(two_stations(second=feature))))) > size + 20
    loop = next(equation for equation in all_equations(plain) if equation.primitive.name == "while")
    inner = {equation.primitive.name for equation in all_equations(loop.params["body_jaxpr"])}
    assert not inner & {"while", "scan", "sort", "random_bits"}


def test_models_that_differ_between_replications_reach_the_loop():
    """A classifier routes, and a duration depends on the state. Both are evaluated inside the batched loop."""

    def simulator(key, models, state):
        classifier = sm.LinearClassifier(jnp.zeros((1, 2)), jnp.array([0.0, state[0]]))
        rule = q.learned(classifier, lambda situation: situation.time[None], sample=True)
        slow = {"duration": lambda key, situation: state[1] + 0 * situation.time, "servers": None}
        network = two_stations(second=slow, after={"a": q.Choice(["exit", "b"], rule)})
        kpis = network.run(key, close=20.0).kpis()
        return {"sent": kpis.at("b").arrivals, "all": kpis.arrivals, "time": kpis.at("b").mean_time}

    found = suq.simulate(simulator, {}, key=0, replications=100, states=np.array([[0.0, 2.0], [np.log(3), 5.0]]))
    np.testing.assert_allclose(found["time"], np.repeat([[2.0], [5.0]], 100, 1), rtol=1e-5)
    for sent, everybody, share in zip(found["sent"].sum(1), found["all"].sum(1), (0.5, 0.75), strict=True):
        assert stats.binomtest(int(sent), int(everybody), share).pvalue > 1e-4


BLOCKS = {"room": 0, "when_full": "block"}
SOUND = {
    "rate": 1,
    "a": 0.2,
    "b": 0.2,
    "rest": 0.1,
    "servers": 1,
    "room": 99,
    "patience": 50,
    "priority": 0,
    "score": 0,
    "option": 0,
    "rework": 0,
}


@jax.jit
def requirements(given):
    """Whether each check holds, in order, in a network that can go wrong in every way. It is compiled once."""
    crew = q.Pool("crew", 1, dispatch=lambda situation: given["score"][None])
    shared = {"room": given["room"], "when_full": "block"}
    stations = {
        "a": q.Station(given["a"], servers=crew, patience=given["patience"], priority=given["priority"], **shared),
        "b": q.Station(given["b"], servers=q.Pool("b", given["servers"], max_servers=1), **shared),
        "rest": q.Station(given["rest"], servers=None),
    }
    after = {
        "a": q.Choice(["b"], lambda situation: given["option"].astype(int)),
        "b": {"a": given["rework"], "rest": 1 - given["rework"]},
    }
    jobs = q.CustomerClass(Exponential(given["rate"]), enter="a", after=after, max_arrivals=60)
    with collect_requirements() as found:
        q.Network(stations, {"job": jobs}, max_waiting=8, max_delayed=2).run(0, close=30.0)
    return collections.OrderedDict(found.holds)


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({}, "^nothing$"),
        ({"rate": 9}, "more than 60 arrivals in a run. Raise its `max_arrivals`"),
        ({"rework": 1, "a": 0.01, "b": 0.01}, "more than 420 visits. Raise `max_visits`"),
        ({"a": 9}, "Raise `max_waiting`"),
        ({"rest": 9}, "Raise `max_delayed`"),
        ({"rework": 1, "room": 0}, "Deadlock: a customer at 'a' is blocked for ever by 'b'"),
        ({"servers": 0}, "can never leave"),
        ({"b": -1}, "The duration at 'b' was negative"),
        ({"patience": -1}, "The patience at 'a' was negative"),
        ({"priority": np.nan}, "A priority at 'a' was NaN"),
        ({"option": 1}, "The step after 'a' had"),
        ({"score": np.nan}, "`dispatch` of 'crew' gave a score of NaN"),
    ],
)
def test_a_run_that_goes_wrong_says_why(change, message):
    checks = requirements(jax.tree.map(np.float32, SOUND | change))
    assert re.search(message, next((text for text, holds in checks.items() if not holds), "nothing"))


def test_a_study_raises_the_first_failure_of_a_run():
    network = two_stations(second={"patience": -1.0})
    with pytest.raises(suq.SuqError, match="The patience at 'b' was negative"):
        suq.simulate(lambda key, models: network.run(key, close=30.0).kpis().mean_time, {}, key=0, replications=2)


def test_the_clock_is_judged_by_each_station_and_not_by_a_few_short_services():
    def simulator(key, models, state):
        start, length, gap = state
        delay = {"duration": 2 * gap, "servers": None}
        network = two_stations({"duration": Exponential(3.0)}, delay, arrivals=Exponential(1 / gap))
        return network.run(key, start=start, end=start + length).kpis().arrivals

    def run(*state):
        return suq.simulate(simulator, {}, key=0, replications=512, states=np.array([state]))

    # About one run in a hundred has a single service, of less than a hundred ticks.
    assert run(1000.0, 1.0, 1.0).mean() == pytest.approx(1, abs=4 / np.sqrt(512))
    for state in [(0.0, 2e5, 1e4), (1.7e9, 4000.0, 4000.0)]:
        with pytest.raises(suq.SuqError, match="clock's rounding error"):
            run(*state)


def test_a_run_outside_any_simulator_raises_and_is_compiled_once(compilations):
    network = two_stations(max_arrivals=12)
    log = jax.device_get(network.run(0, end=3.1))
    assert log.kpis(0, 3.1).arrivals == log.kpis().arrivals > 0  # In float32, its end is below 3.1.
    compilations.clear()
    with pytest.raises(suq.SuqError, match="Raise its `max_arrivals`"):
        network.run(1, end=50.0)
    assert compilations == []


def test_under_a_users_own_transformation_a_failure_is_nan():
    def run(share):
        log = two_stations(after={"a": {"b": share, "exit": 0.5}}).run(0, end=10.0)
        kpis = log.kpis(2.0)
        return log, jnp.array([kpis.throughput, log.kpis().at("a").wait_quantile(0.5), kpis.present(3.0)])

    logs, kpis = jax.vmap(run)(np.array([0.5, 0.6]))
    assert np.isfinite(kpis[0]).all()
    assert np.isnan(kpis[1]).all()
    for on_the_host in (logs.to_frame, jax.device_get(logs).kpis().flows):
        with pytest.raises(suq.SuqError, match="A run in this log failed"):
            on_the_host()


def trace(network, **times):
    return jax.eval_shape(lambda key: network.run(key, **times or {"end": 5.0}), jax.random.key(0))


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: two_stations(after={"a": "bb"}), "The step after 'a' is wrong.*Did you mean 'b'"),
        (lambda: two_stations(after={"aa": "b"}), "Did you mean 'a'"),
        (lambda: two_stations(after={"b": "a"}), "a step after 'b', but no step that leads there"),
        (lambda: two_stations(after={"a": {"b": 0.7, "a": 0.4}}), "sum to at most 1"),
        (lambda: two_stations(after={"a": ["b"]}), "a dict of probabilities or a Choice"),
        (lambda: two_stations({"duration": {"jobs": 1.0}}), "Did you mean 'job'"),
        (lambda: two_stations({"duration": {}}), "The `duration` at 'a' is missing"),
        (lambda: two_stations({"duration": sm.Gamma()}), "a fitted distribution"),
        (lambda: two_stations({"duration": lambda situation: 1.0}), r"function\(key, situation\)"),
        (lambda: two_stations({"duration": sm.ConditionalDistribution(GAPS, [[1.0]])}), "needs more than a key"),
        (lambda: two_stations({"servers": q.Pool("p", 1)}, {"servers": q.Pool("p", 1)}), "Two pools are called 'p'"),
        (lambda: two_stations({"servers": None, "room": 2}), "Nobody waits"),
        (lambda: two_stations({"servers": np.inf}), "servers=None"),
        (lambda: two_stations({"priority": np.nan}), "`priority` at 'a' is NaN"),
        (lambda: two_stations({"when_full": "block"}), "needs a `room`"),
        (lambda: q.Pool("p", 1, dispatch=sm.LinearClassifier(np.eye(2))), "learned"),
        (lambda: q.Pool(2, "p"), "first argument is its name"),
        (lambda: q.Network({"exit": q.Station(1.0)}, two_stations().classes), "another name"),
        (lambda: two_stations().run(0), "Give `end`"),
        (lambda: two_stations().run(0, start=5.0, close=5.0), "after its start"),
        (lambda: two_stations().run(0, end=np.inf), "finite times"),
        (lambda: two_stations({"servers": 1.5}).run(0, end=5.0), "`servers` of 'a' must be whole"),
        (lambda: two_stations({"room": -1}).run(0, end=5.0), "`room` at 'a' must be a whole"),
        (lambda: two_stations({"servers": q.Pool("p", [1, 2])}).run(0, end=5.0), "one a shift"),
        (lambda: jax.jit(lambda n: two_stations({"servers": q.Pool("p", n)}).run(0, end=5.0))(1), "`max_servers`"),
        (lambda: trace(two_stations({"duration": lambda key, situation: jnp.ones(2)})), "must return one number"),
        (lambda: trace(two_stations(after={"a": q.Choice(["a", "b"], lambda situation: 0.5)})), "an integer index"),
        (lambda: trace(two_stations(), end=5.0, state=3), "must be one NetworkSnapshot"),
    ],
)
def test_a_mistake_in_the_description_is_named(mistake, message):
    with pytest.raises(suq.SuqError, match=message):
        mistake()


def test_a_network_with_every_feature_lowers_for_a_gpu_in_either_precision():
    crew = q.Pool("crew", [1, 2], shifts=[0.0, 4.0], dispatch=lambda situation: situation.uniform > 0.5)
    first = {
        "duration": GAPS,
        "servers": crew,
        "patience": GAPS,
        "priority": lambda situation: situation.time,
        **BLOCKS,
    }
    network = two_stations(first, {"servers": crew}, after={"a": "b", "b": {"a": 0.2}}, attributes={"size": GAPS})
    plain = dataclasses.replace(network, stations={"a": q.Station(3.0), "b": q.Station(1.0)})
    state = jax.jit(lambda: plain.run(0, end=5.0))().snapshot(5.0)
    for x64 in (False, True):
        with jax.enable_x64(x64):
            run = jax.jit(jax.vmap(lambda key: network.run(key, state=state, end=9.0).kpis().time_quantile(0.5)))
            exported = jax.export.export(run, platforms=["cuda"])(jax.random.split(jax.random.key(0), 2))
        assert "callback" not in exported.mlir_module()
        assert exported.out_avals[0].dtype.itemsize == (8 if x64 else 4)
