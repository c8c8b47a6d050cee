"""What a run refuses, and how its failures reach the user."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.core.pytree import pytree


@pytree
class Constant:
    value: float

    def sample(self, key, shape):
        return jnp.full(shape, self.value)

    def sample_remaining(self, key, elapsed):
        return jnp.maximum(self.value - elapsed, 0)


SOUND = {
    "gap": 1.0,
    "handle": 1.5,
    "patience": np.inf,
    "staffing": np.array([[1.0, 0.0], [1.0, 1.0]]),
    "shifts": np.array([0.0, 5.0]),
    "state": q.Snapshot.of(0.0, waiting=[[], []], serving=[(0, 0, 1.5, 0.0)]),
    "end": 9.5,
    "close": 9.5,
    "score": 1.0,
}


def simulator(key, models):
    """The first group arrives like clockwork and has the first experts. The second group never arrives."""
    calls = q.ContactGroup(
        Constant(models["gap"]), handle=Constant(models["handle"]), patience=Constant(models["patience"])
    )
    nobody = q.ContactGroup(Constant(np.inf), handle=Constant(1.0))
    center = q.Center([[1, 0], [1, 1]], max_arrivals=(10, 1), max_experts=3)
    options = {name: models[name] for name in ("staffing", "shifts", "state", "end", "close")}
    log = center.run(key, [calls, nobody], route_expert=lambda s: s.head_waits * models["score"], **options)
    kpis = log.kpis(answer_within=1.0)
    names = ("arrivals", "mean_wait", "abandonment", "service_level")
    return {f"{name}_{g}": getattr(kpis, name)[g] for name in names for g in (0, 1)} | {"busy": log.occupancy()[0]}


def run(**changes):
    return {name: values[0] for name, values in suq.simulate(simulator, SOUND | changes, key=0, replications=1).items()}


def test_kpis_of_a_clockwork_queue():
    """The nth contact arrives at n and waits (n - 1) / 2, the last of them beyond the end."""
    assert run() == pytest.approx(
        {"arrivals_0": 9, "mean_wait_0": 2, "abandonment_0": 0, "service_level_0": 3 / 9, "busy": 8.5 / 9.5}
        | {"arrivals_1": 0, "mean_wait_1": 0, "abandonment_1": 0, "service_level_1": 1}
    )


def test_with_nobody_on_duty_everyone_abandons():
    result = run(staffing=np.zeros((2, 2)), patience=2.0)
    assert (result["abandonment_0"], result["mean_wait_0"], result["busy"]) == (1, 2, 0)


def test_arrivals_after_the_last_wait_need_no_room():
    assert run(end=5.5, close=1000.0)["mean_wait_0"] == 1


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"gap": 0.85}, "group 0 had more than 10 arrivals.*Raise `max_arrivals`"),
        ({"close": 1000.0}, "Raise `max_arrivals`"),
        ({"staffing": np.array([[1.0, 1], [0, 1]])}, "can never be served"),
        ({"staffing": np.array([[4.0, 1], [1, 1]])}, "Raise `max_experts`"),
        ({"staffing": np.array([[1.5, 1], [1, 1]])}, "whole numbers"),
        ({"staffing": np.array([[-1.0, 1], [1, 1]])}, "whole numbers"),
        ({"shifts": np.array([1.0, 5.0])}, "`shifts` must be increasing"),
        ({"shifts": np.array([0.0, 0.0])}, "`shifts` must be increasing"),
        ({"gap": -1.0}, "arrivals that are NaN or go back"),
        ({"handle": -1.0}, "negative or NaN"),
        ({"handle": np.inf}, "infinite handle time"),
        ({"patience": -1.0}, "negative or NaN"),
        ({"gap": 2e5, "end": 1e6, "close": 1e6}, "rounding error"),
        ({"score": np.nan}, "score of NaN"),
        ({"close": 5.0}, "`start` < `end` <= `close`"),
        ({"state": q.Snapshot.of(0.0, waiting=[[], []], serving=[(0, 1, 1.0, 0.0)])}, "lacks the skill"),
        ({"state": q.Snapshot.of(0.0, waiting=[[], []], serving=[(1, 2, 1.0, 0.0)])}, "lacks the skill"),
    ],
)
def test_failures_say_what_to_change(changes, message):
    with pytest.raises(suq.SuqError, match=message):
        run(**changes)


def test_under_the_users_own_vmap_a_failed_run_is_nan_and_no_other():
    gaps = jnp.array([1.0, 0.5, -1.0])
    results = jax.jit(jax.vmap(lambda gap: simulator(0, SOUND | {"gap": gap})))(gaps)
    assert results["mean_wait_0"][0] == 2
    assert all(np.isnan(values).tolist() == [False, True, True] for values in results.values())


CALLS = q.ContactGroup(Constant(1.0), handle=Constant(1.0))
EMPTY = q.Snapshot.of(0.0, waiting=[[]])


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"groups": [CALLS, CALLS]}, "list of 1 ContactGroup"),
        ({"groups": [dataclasses.replace(CALLS, handle=None, durations=Constant(1.0))]}, r"not \(6, 2\)"),
        ({"staffing": (1, 1, 1)}, r"must have shape \(2,\)"),
        ({"staffing": [(1, 1)] * 3, "shifts": (0, 1)}, r"must have shape \(2, 2\)"),
        ({"state": EMPTY, "start": 0.0}, "not both"),
        ({"state": q.Snapshot.stack([EMPTY, EMPTY])}, "one Snapshot"),
        ({"end": np.ones(2)}, "one number"),
        ({"route_contact": "fifo"}, "function of a Situation"),
        ({"route_contact": lambda situation: situation.head_waits}, "2 scores"),
        ({"route_contact": sm.LinearClassifier(np.ones((3, 4)))}, "`classes=2`"),
    ],
)
def test_bad_arguments(changes, message):
    arguments = {"groups": [CALLS], "staffing": (1, 1), "end": 1.0} | changes
    with pytest.raises(suq.SuqError, match=message):
        jax.eval_shape(lambda: q.Center([[1, 1]], max_arrivals=5).run(0, **arguments))


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: q.Center([1, 1], max_arrivals=5), "matrix of 0 and 1"),
        (lambda: q.Center([[1, 1], [1]], max_arrivals=5), "matrix of 0 and 1"),
        (lambda: q.Center([[2]], max_arrivals=5), "matrix of 0 and 1"),
        (lambda: q.Center([[1], [0]], max_arrivals=5), "skill for contact group 1"),
        (lambda: q.Center([[1]], max_arrivals=(5, 5)), "one for each of 1"),
        (lambda: q.Center([[1]], max_arrivals=0), "at least 1"),
        (lambda: q.ContactGroup(Constant(1.0)), "either `handle`"),
        (lambda: q.ContactGroup(Constant(1.0), durations=Constant(1.0), patience=Constant(1.0)), "either"),
        (lambda: q.ContactGroup(2.0, handle=Constant(1.0)), "`arrivals` must be a fitted instance"),
        (lambda: q.ContactGroup(Constant(1.0), handle=sm.Gamma()), "`handle` must be a fitted instance"),
        (
            lambda: jax.jit(lambda s: q.Center([[1]], max_arrivals=5).run(0, [CALLS], staffing=s, end=1))(1),
            "max_experts",
        ),
    ],
)
def test_bad_structure(build, message):
    with pytest.raises(suq.SuqError, match=message):
        build()


def test_room_for_leaves_a_one_in_a_billion_tail():
    from scipy.stats import poisson

    means = np.geomspace(0.01, 1e7, 60)
    assert poisson.sf([q.room_for(mean) for mean in means], means).max() < 1e-9
