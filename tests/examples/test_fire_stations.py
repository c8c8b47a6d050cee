import functools

import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax.examples import fire_stations as city

EXAMPLE = city.fire_service()
STATE = EXAMPLE.major_incident(0)
RUNS = 500


@jax.jit
def shares(seed, models, state, move):
    keys = jax.random.split(jax.random.key(seed), RUNS)
    return jax.vmap(lambda key: EXAMPLE.simulator(key, models, state, move))(keys)


def plain_loop(incidents, engaged, move, delay):
    """The model with a list of engines, and the route's exposure measured point by point."""
    engines = [[station, 0.0] for station in range(10) for _ in range(5 - engaged[station])]
    for source, target in move:
        if source != target:
            engine = next(engine for engine in engines if engine == [source, 0.0])
            engine[:] = target, 45 * np.linalg.norm(city.STATIONS[source] - city.STATIONS[target])
    in_time, steps = [], np.linspace(0, 1, 2001)[:, None]
    for index in np.flatnonzero(incidents["time"] < 360):
        time, place = incidents["time"][index], incidents["place"][index]
        distances, responses = np.linalg.norm(city.STATIONS - place, axis=1), []
        for _ in range(1 + incidents["needs_two"][index]):
            engine = engines[np.argmin([max(free, time) + 45 * distances[home] for home, free in engines])]
            route = city.STATIONS[engine[0]] * (1 - steps) + place * steps
            slow = distances[engine[0]] * (np.linalg.norm(route - city.SLOW_CENTRE, axis=1) < 0.2).mean()
            journey = 45 * distances[engine[0]] * incidents["traffic"][index] + delay * min(slow / 0.2, 1)
            responses.append(max(engine[1], time) + 2 + journey - time)
            engine[1] = time + responses[-1] + incidents["on_scene"][index] + journey
        in_time.append(min(responses) < 15)
    return np.mean(in_time)


def test_simulator_equals_a_plain_loop():
    keys, move = jax.random.split(jax.random.key(0), RUNS)[:20], EXAMPLE.cover_moves(STATE)[2]
    found = shares(0, EXAMPLE.truth, STATE, move)[:20]
    incidents = jax.device_get(jax.jit(jax.vmap(functools.partial(city._incidents, models=EXAMPLE.truth)))(keys))
    runs = [{name: values[run] for name, values in incidents.items()} for run in range(20)]
    np.testing.assert_allclose(found, [plain_loop(run, STATE["engaged"], move, 4) for run in runs], rtol=1e-6)
    assert abs((incidents["time"] < 360).sum(1).mean() - 60) < 4 * np.sqrt(60 / 20)
    assert ((incidents["place"] >= 0) & (incidents["place"] <= 1)).all()


@pytest.mark.parametrize("key", range(5))
def test_cover_moves_take_two_free_engines_to_other_stations(key):
    state = EXAMPLE.major_incident(key)
    moves = EXAMPLE.cover_moves(state)[1:]
    assert 10 <= state["engaged"].sum() <= 20
    assert len(np.unique(moves, axis=0)) == 18
    assert (state["engaged"][moves[..., 0]] == 0).all()
    assert not np.isin(moves[..., 0], moves[..., 1]).any()


def test_an_engine_at_the_major_incident_cannot_be_moved():
    with pytest.raises(suq.SuqError, match="free engine"):
        EXAMPLE.simulator(jax.random.key(0), EXAMPLE.twin, STATE, [[STATE["engaged"].argmax(), 9], [0, 0]])


def test_the_chosen_move_is_within_the_indifference_zone_of_the_best():
    moves = EXAMPLE.cover_moves(STATE)
    runs = np.array([shares(1, EXAMPLE.twin, STATE, move) for move in moves])
    chosen = (moves == EXAMPLE.choose(1, STATE)).all((1, 2)).argmax()
    regret = runs[runs.mean(1).argmax()] - runs[chosen]
    assert regret.mean() < city.INDIFFERENCE + 3 * regret.std() / np.sqrt(RUNS)
    assert runs[chosen].mean() > runs[0].mean() + city.INDIFFERENCE


def test_the_hidden_delay_is_found_and_an_aligned_twin_passes():
    decisions = EXAMPLE.observe(0, 2)
    assert decisions.observed.shape == (2,)
    state = {name: values[0] for name, values in decisions.states.items()}
    real = shares(2, EXAMPLE.truth, state, state["move"])
    twin = np.transpose([shares(seed, EXAMPLE.twin, state, state["move"]) for seed in range(3, 13)])
    assert suq.monitor(real, twin, key=0).table.finding[0] == "the twin's output runs too high"
    assert not suq.monitor(twin[:, 0], twin[:, 1:], key=0, alpha=0.001).rejected


def test_fit_gives_a_submodel_for_each_model_and_misses_the_delay():
    submodels = EXAMPLE.fit(0)
    assert set(submodels) == set(EXAMPLE.truth)
    assert submodels["delay"].value == 0
    assert submodels["gaps"].estimate().rate == pytest.approx(1 / 6, rel=4 / np.sqrt(300))


def test_it_lowers_for_cuda(check_lowering):
    states = {name: np.stack([value, value]) for name, value in STATE.items()}
    states["move"] = np.asarray(EXAMPLE.cover_moves(STATE)[:2])
    check_lowering(EXAMPLE.simulator, EXAMPLE.fit(0), instances=4, state=states)
