"""The engine against a textbook event calendar in plain Python, on the same inputs."""

import dataclasses
import heapq
import itertools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from suq_jax import queueing as q
from suq_jax.core.pytree import take

SHIFT, COMPLETION, ARRIVAL, ABANDONMENT = range(4)
"""Also the order of events at the same instant."""


def calendar(skills, inputs, staffing, shifts, route_contact, route_expert, start=0.0, serving=()):
    """{(group, number): (time it left the queue, expert group or -1, what the router saw)}."""
    groups, teams = skills.shape
    events = [(max(time, start), SHIFT, row, 0) for row, time in enumerate(shifts)]
    queues, busy, level, outcome = [[] for _ in range(groups)], np.zeros(teams, int), None, {}
    for team, finish in serving:
        busy[team] += 1
        events.append((finish, COMPLETION, team, 0))
    for group, (arrival, patience, _) in enumerate(inputs):
        for number, time in enumerate(arrival):
            events.append((time + patience[number], ABANDONMENT, group, number))
            if time < start:
                queues[group].append(number)
            else:
                events.append((time, ARRIVAL, group, number))
    heapq.heapify(events)

    def decide(router, now, group, feasible):
        lengths = np.array([(inputs[g][0][queue] < now).sum() for g, queue in enumerate(queues)])
        waits = np.array([now - inputs[g][0][queue[0]] if queue else 0 for g, queue in enumerate(queues)])
        seen = q.Situation(now, group, feasible, np.maximum(level - busy, 0), lengths, waits, None)
        scores = router(seen)
        return max(np.flatnonzero(feasible), key=lambda option: scores[option]), seen

    def serve(now, group, number, team, seen):
        busy[team] += 1
        outcome[group, number] = (now, team, seen)
        heapq.heappush(events, (now + inputs[group][2][number], COMPLETION, team, 0))

    while events and events[0][0] < np.inf:
        now, kind, which, number = heapq.heappop(events)
        if kind == SHIFT:
            level = np.array(staffing[which])
        elif kind == COMPLETION:
            busy[which] -= 1
        elif kind == ABANDONMENT and number in queues[which]:
            queues[which].remove(number)
            outcome[which, number] = (now, -1, None)
        elif kind == ARRIVAL and (feasible := skills[which] & (busy < level)).any():
            serve(now, which, number, *decide(route_contact, now, which, feasible))
        elif kind == ARRIVAL:
            queues[which].append(number)
        if kind <= COMPLETION and (not events or events[0][:2] > (now, COMPLETION)):
            for team in range(teams):
                while busy[team] < level[team] and (feasible := skills[:, team] & list(map(bool, queues))).any():
                    group, seen = decide(route_expert, now, team, feasible)
                    serve(now, group, queues[group].pop(0), team, seen)
    return outcome


@dataclasses.dataclass
class Given:
    """Inputs drawn beforehand, posing as a submodel."""

    values: jax.Array
    left: jax.Array = None

    def sample(self, key, shape, start=None):
        return self.values

    def sample_remaining(self, key, elapsed):
        return self.left + 0 * elapsed


def by_idle(situation):
    return situation.idle * 2 + (situation.group == np.arange(len(situation.idle)))


def by_length_and_wait(situation):
    return situation.queue_lengths * (1 + situation.group) - situation.head_waits / 2


def by_wait(situation):
    return situation.head_waits


N_DESIGN = [[1, 0, 1], [0, 1, 1]]
CHAIN = [[1, 1, 0], [0, 1, 1], [1, 0, 1], [1, 1, 1]]
DAYS, ROOM, END = 12, 150, 40.0


def draw(rng, groups, abandons, tick):
    """(days, groups, [arrival, patience, handle], contacts), on a grid that makes sums exact and ties common."""
    shape = (DAYS, groups, ROOM + 1)
    gaps, handle = rng.exponential(0.35 * groups, shape), rng.lognormal(0.2, 0.7, shape) + tick
    patience = rng.gamma(1.2, 2.0, shape) if abandons else np.full(shape, np.inf)
    return np.round(np.stack([gaps.cumsum(-1), patience, handle], axis=2) / tick) * tick


def assert_same(log, day, expected, inputs, end):
    for group, (arrival, _, handle) in enumerate(inputs):
        rows = take(jax.tree.map(np.asarray, log.groups[group]), day)
        rows = take(rows, np.isin(rows.arrival, arrival))
        np.testing.assert_array_equal(rows.arrival, arrival[arrival < end])
        left, teams, seen = zip(*(expected[group, number] for number in range(len(rows.arrival))), strict=True)
        np.testing.assert_array_equal(rows.arrival + rows.wait, left)
        np.testing.assert_array_equal(rows.expert_group, teams)
        np.testing.assert_array_equal(rows.handle, handle[: len(teams)] * rows.served)
        for column, name in zip((rows.decision or [])[1:], ["idle", "queue_lengths", "head_waits"], strict=False):
            np.testing.assert_array_equal(column[rows.served], [getattr(each, name) for each in seen if each])


@pytest.mark.parametrize(
    ("skills", "abandons", "varying", "route_expert", "record"),
    [
        (N_DESIGN, False, False, by_length_and_wait, False),
        (CHAIN, True, True, by_wait, False),
        (CHAIN, True, True, by_length_and_wait, True),
    ],
)
def test_every_contact_meets_the_same_fate(skills, abandons, varying, route_expert, record):
    rng, skills = np.random.default_rng(0), np.array(skills, bool)
    center = q.Center(skills, max_arrivals=ROOM, max_experts=4)
    shifts = np.arange(0, END, 5.0) if varying else [0.0]
    staffing = rng.integers(0, 4, (DAYS, len(shifts), 3)) if varying else np.tile([1, 2, 1], (DAYS, 1, 1))

    @jax.jit
    @jax.vmap
    def run(inputs, levels):
        groups = [
            q.ContactGroup(Given(a), patience=Given(p) if abandons else None, handle=Given(h)) for a, p, h in inputs
        ]
        roster = {"staffing": levels, "shifts": shifts} if varying else {"staffing": (1, 2, 1)}
        routers = {"route_contact": by_idle, "route_expert": route_expert}
        return center.run(0, groups, end=END - 10, close=END, record=record, **roster, **routers)

    for tick in (2.0**-12, 0.5):
        days = draw(rng, len(skills), abandons, tick)
        log = run(days, staffing)
        for day, drawn in enumerate(days):
            inputs = [columns[:, columns[0] < END] for columns in drawn]
            expected = calendar(skills, inputs, staffing[day], shifts, by_idle, route_expert)
            assert_same(log, day, expected, inputs, END - 10)
        kpis = log.kpis().pooled()
        assert kpis.mean_wait.mean() > 0.3
        assert (kpis.abandoned.sum() > 50) == abandons


def test_a_hot_start_meets_the_same_fate():
    """Three are in service where one is staffed, and the first shift began before the snapshot."""
    rng, skills, now = np.random.default_rng(1), np.array(N_DESIGN, bool), 8.0
    waiting, patience_left, handle_left = [[0.5, 3.0, 1.25], [2.0]], [1.5, 4.0], [2.0, 0.75]
    serving = [(0, 2, 1.0, 0.125), (1, 2, 0.5, 0.125), (1, 2, 0.25, 0.125), (0, 0, 2.0, 0.125)]
    state = q.Snapshot.of(now, waiting=waiting, serving=serving)
    staffing, shifts = [(3, 3, 3), (1, 2, 1), (2, 1, 2)], [0.0, 5.0, 20.0]
    days = draw(rng, 2, True, 0.25)
    days[:, :, 0] += now

    @jax.jit
    @jax.vmap
    def run(inputs):
        groups = [
            q.ContactGroup(Given(a), patience=Given(p, patience_left[g]), handle=Given(h, handle_left[g]))
            for g, (a, p, h) in enumerate(inputs)
        ]
        routers = {"route_contact": by_idle, "route_expert": by_length_and_wait}
        center = q.Center(skills, max_arrivals=ROOM)
        return center.run(0, groups, staffing=staffing, shifts=shifts, state=state, end=END, record=True, **routers)

    log = run(days)
    for day, drawn in enumerate(days):
        inputs = []
        for group, columns in enumerate(drawn):
            waited = np.sort(waiting[group])[::-1]
            present = [now - waited, waited + patience_left[group], 0 * waited + handle_left[group]]
            inputs.append(np.hstack([present, columns[:, columns[0] < END]]))
        finishes = [(team, now + handle_left[group]) for group, team, *_ in serving]
        expected = calendar(skills, inputs, staffing, shifts, by_idle, by_length_and_wait, now, finishes)
        assert_same(log, day, expected, inputs, END)


def test_nested_batches_with_their_own_routers_match_the_calendar():
    """The outer axis holds the router's weights alone, and the inner axis the inputs alone."""
    skills, days = np.array(N_DESIGN, bool), draw(np.random.default_rng(2), 2, False, 2.0**-8)[:3]
    weights = np.array([[1.0, 8.0], [8.0, 1.0]])

    def run(weight, inputs):
        groups = [q.ContactGroup(Given(a), handle=Given(h)) for a, _, h in inputs]
        return q.Center(skills, max_arrivals=ROOM).run(
            0, groups, staffing=(1, 1, 2), end=END, route_expert=lambda seen: seen.head_waits * weight
        )

    logs = jax.jit(jax.vmap(jax.vmap(run, (None, 0)), (0, None)))(jnp.array(weights), days)
    for (row, weight), (day, drawn) in itertools.product(enumerate(weights), enumerate(days)):
        inputs = [columns[:, columns[0] < END] for columns in drawn]
        routers = (lambda seen: 0 * seen.idle, lambda seen, weight=weight: seen.head_waits * weight)
        assert_same(logs, (row, day), calendar(skills, inputs, [(1, 1, 2)], [0.0], *routers), inputs, END)
    assert not np.array_equal(*logs.groups[0].wait)
