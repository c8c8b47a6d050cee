"""KPIs, snapshots and fitting data, from real and from simulated logs."""

import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

COLUMNS = {
    "group": [0, 1, 0, 0, 0, 0],
    "arrival": [9.0, 2.0, 1.0, 7.0, 10.0, 3.0],
    "wait": [4.0, 3.0, 0.0, 5.0, 1.0, 1.0],
    "handle": [2.0, 8.0, 9.0, np.nan, 1.0, 0.0],
    "served": [True, True, True, False, True, False],
    "expert_group": [0, 1, 0, np.nan, 1, -1],
}


@pytest.fixture
def day():
    return q.Log.from_columns(**COLUMNS, groups=2)


def test_kpis_of_each_window(day):
    kpis = day.kpis([0, 10, 20], [10, 20, 30], answer_within=1)
    np.testing.assert_array_equal(kpis.arrivals, [[4, 1], [1, 0], [0, 0]])
    np.testing.assert_array_equal(kpis.mean_wait, [[2.5, 3], [1, 0], [0, 0]])
    np.testing.assert_array_equal(kpis.abandonment, [[0.5, 0], [0, 0], [0, 0]])
    np.testing.assert_array_equal(kpis.service_level, [[0.25, 0], [1, 1], [1, 1]])
    np.testing.assert_array_equal(kpis.pooled().mean_wait, [2.6, 1, 0])


def test_a_snapshot_holds_who_is_there(day):
    """At 10, one contact finishes and another arrives: neither is part of the state."""
    expected = q.Snapshot.of(10.0, waiting=[[3.0, 1.0], []], serving=[(1, 1, 5.0, 3.0)], since_arrival=[1.0, 8.0])
    jax.tree.map(np.testing.assert_array_equal, take(day.snapshots([0.0, 10.0]), 1), expected)


def test_stacking_pads_to_the_largest(day):
    states = q.Snapshot.stack([day.snapshots([0.0, 6.0]), q.Snapshot.of(1.0, waiting=[[], [3.0, 1.0, 2.0]])])
    np.testing.assert_array_equal(states.waited[2], [[0, 0, 0], [1, 2, 3]])
    np.testing.assert_array_equal(states.serving_group, [[-1, -1], [0, 1], [-1, -1]])


@pytest.mark.parametrize(
    ("action", "message"),
    [
        (lambda day: day.snapshots([10.0], max_waiting=1), "Raise `max_waiting`"),
        (lambda day: day.snapshots([6.0], max_serving=1), "Raise `max_serving`"),
        (lambda day: day.kpis(5, 1), "in order"),
        (lambda day: day.kpis().service_level, "answer_within"),
        (lambda day: day.occupancy(), "needs the staffing"),
        (lambda day: day.decisions("expert"), "record=True"),
        (lambda day: day.contacts(2), "contact groups 0 to 1"),
        (lambda day: q.Log.from_columns(**COLUMNS, groups=1), "In 1 of the log's rows, `group`"),
        (lambda day: q.Log.from_columns(**COLUMNS | {"wait": [-1] * 6}, groups=2), "negative"),
        (lambda day: q.Log.from_columns(**COLUMNS | {"served": [True] * 6}, groups=2), "not finite"),
        (lambda day: q.Log.from_columns(**COLUMNS | {"wait": [1]}, groups=2), "one length"),
        (lambda day: q.Snapshot.of(0.0, waiting=[1.0, 2.0]), "a list of waits"),
        (lambda day: q.Snapshot.of(0.0, waiting=[[-1.0]]), "not negative"),
        (lambda day: q.Snapshot.of(0.0, waiting=[[]], serving=[(1, 0, 1.0, 0.0)]), "Each row of `serving`"),
    ],
)
def test_bad_input(day, action, message):
    with pytest.raises(suq.SuqError, match=message):
        action(day)


SKILLS = np.array([[1, 1, 0], [1, 1, 1]])
# The favourite of the first group, the third, lacks its skill. Between the others the odds are 1 to 3.
RANDOM_ROUTER = sm.LinearClassifier(np.zeros((5, 3)), np.log([1.0, 3.0, 100.0]))
LONGER_QUEUE = sm.LinearClassifier(np.eye(7)[:, 3:5])


@pytest.fixture(scope="module")
def logs():
    calls = q.ContactGroup(
        sm.ExponentialDistribution(1.0),
        handle=sm.ExponentialDistribution(0.4),
        patience=sm.ExponentialDistribution(0.25),
    )

    def run(key):
        return q.Center(SKILLS, max_arrivals=q.room_for(200)).run(
            key,
            [calls, calls],
            staffing=(2, 2, 1),
            start=100.0,
            end=300.0,
            route_contact=q.learned(RANDOM_ROUTER, q.contact_features, sample=True),
            route_expert=LONGER_QUEUE,
            record=True,
        )

    return jax.tree.map(np.asarray, jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), 100)))


def test_a_sampled_router_draws_among_the_feasible_options(logs):
    assert (logs.contacts(0).expert_group < 2).all()
    features, choices = logs.decisions("contact")
    second = choices[features[:, 0] == 1] == 1
    assert abs(second.mean() - 0.75) < 4 * np.sqrt(0.75 * 0.25 / len(second)) < 0.05


def test_recorded_decisions_are_the_routers(logs):
    features, choices = logs.decisions("expert")
    np.testing.assert_array_equal(choices, features[:, 4] > features[:, 3])
    assert (features[:, 3:] > 0).all()
    assert 0.1 < choices.mean() < 0.9
    lengths, _ = logs.decisions("expert", features=lambda situation: situation.queue_lengths)
    np.testing.assert_array_equal(lengths, features[:, 3:5])
    decisions = sum(len(logs.decisions(trigger, forced=True)[1]) for trigger in ("contact", "expert"))
    assert decisions == logs.to_frame().served.sum()


def test_the_log_recovers_the_inputs(logs):
    """An exponential rate's estimate is events over exposure, with a relative error of 1 / sqrt(events)."""
    seen, gaps = logs.contacts(0), logs.gaps(0)
    for events, exposure, rate in [
        (len(gaps), gaps.sum(), 1.0),
        ((~seen.served).sum(), seen.wait.sum(), 0.25),
        (seen.served.sum(), seen.handle.sum(), 0.4),
    ]:
        assert events / exposure == pytest.approx(rate, rel=4 / np.sqrt(events))


def test_a_simulated_day_read_as_a_real_one_gives_the_same_results(logs):
    frame = logs.to_frame().query("run == 7").drop(columns="run")
    simulated, real = take(logs, 7), q.Log.from_columns(**frame, groups=2)
    np.testing.assert_allclose(real.kpis(150, 200).mean_wait, simulated.kpis(150, 200).mean_wait, rtol=1e-5)
    for ours, theirs in zip(*(jax.tree.leaves(log.snapshots([150, 200])) for log in (real, simulated)), strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-4)
    with pytest.raises(suq.SuqError, match="between the log's `start` and `end`"):
        simulated.kpis(200, 301)


@pytest.mark.parametrize("level", [0.0, 0.3, 0.9, 1.0])
def test_wait_quantiles_are_numpys(level):
    rng = np.random.default_rng(0)
    group, arrival = rng.integers(2, size=60), rng.uniform(0, 10, 60)
    wait = rng.exponential(size=60).round(1) * rng.integers(2, size=60)  # With ties, as waits of 0 are.
    real = q.Log.from_columns(group=group, arrival=arrival, wait=wait, handle=wait, served=wait < 1, groups=3)
    late = arrival >= 4
    expected = [np.quantile(wait[late & (group == each)], level) for each in (0, 1)] + [0]
    np.testing.assert_allclose(real.wait_quantile(level, 4.0), expected)
    traced = jax.jit(lambda log: log.wait_quantile(level, np.array([0.0, 4.0]), pooled=True))(real)
    np.testing.assert_allclose(traced, [np.quantile(wait, level), np.quantile(wait[late], level)], rtol=1e-5)
