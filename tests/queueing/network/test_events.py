"""The engine against a plain event calendar, on the same inputs, over random small networks.

All that is random in a run is in the arrival times and the attributes, which the calendar takes from the log. Times
are small whole numbers, so most instants have several events. The same Python functions are the rules of both.
"""

import dataclasses
import itertools
import math
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from suq_jax import queueing as q
from suq_jax.core.pytree import take

RUNS = 24
CLOSE = 30.0
PASSES = 3
SEEDS = range(10)
INF = math.inf


class WholeGaps:
    def sample(self, key, shape):
        return jnp.floor(4 * jax.random.uniform(key, shape))


def from_table(name, station, situation):
    return situation.attributes[name][station * PASSES + situation.repeats % PASSES]


def random_network(seed, *, timed_by_state=True):
    """A network, and the names of the features that it has."""
    rng = np.random.default_rng(seed)
    names = ["a", "b", "c", "d"][: rng.integers(3, 5)]
    classes = ["x", "y"][: rng.integers(1, 3)]
    features = set()

    def has(feature, chance):
        if rng.random() >= chance:
            return False
        features.add(feature)
        return True

    def duration(index, name):
        if has("constant duration", 0.2):
            return float(rng.integers(1, 3))
        if has("duration by state", 0.4) and timed_by_state:
            return lambda key, s: from_table("work", index, s) + (s.queue_lengths[name] > 1) + s.in_service["a"] % 2
        return lambda key, s: from_table("work", index, s)

    def priority(name):
        if has("priority by class", 0.25):
            return {each: int(rng.integers(3)) for each in classes}
        if has("priority by attribute", 0.25):
            return lambda s: s.attributes["rank"]
        if has("priority by state", 0.3):
            return lambda s: (s.attributes["rank"] + s.time - s.joined + s.queue_lengths[name]) % 3
        return 0

    def dispatch(s):
        return (s.head_waits["a"] + s.idle["shared"] > s.queue_lengths["b"] + s.time % 3) * 1

    shared = None
    if has("shared pool", 0.6):
        shared = q.Pool("shared", int(rng.integers(1, 4)), dispatch=dispatch if has("dispatch", 0.5) else None)
    stations = {}
    for index, name in enumerate(names):
        servers = int(rng.integers(1, 3))
        if shared is not None and name in "ab":
            servers = shared
        elif has("delay", 0.2):
            stations[name] = q.Station(duration(index, name), servers=None)
            continue
        elif has("shifts", 0.4):
            servers = q.Pool(name, [*rng.integers(0, 4, 3), 2], shifts=[-1.0, *np.sort(rng.permutation(25)[:3] + 1.0)])
        options = {"priority": priority(name)}
        if has("patience", 0.3):
            options["patience"] = lambda key, s, index=index: from_table("patience", index, s)
        if has("blocking", 0.35):
            options |= {"room": int(rng.integers(3)), "when_full": "block"}
        elif has("loss", 0.3):
            options["room"] = int(rng.integers(3))
        stations[name] = q.Station(duration(index, name), servers=servers, **options)

    def step(index):
        onward = [*names, "exit"][index + 1]
        if has("route by state", 0.25):
            return q.Choice([onward, names[-1] if onward in names else "exit"], lambda s: s.queue_lengths["c"] > 1)
        if index >= 0 and has("loop", 0.35):
            return q.Choice(
                [onward, names[rng.integers(index + 1)]], lambda s: from_table("work", index, s) > 2 + s.repeats
            )
        return onward

    size = len(names) * PASSES
    attributes = {
        "work": lambda key, known: jnp.floor(4 * jax.random.uniform(key, (size,))),
        "patience": lambda key, known: jnp.floor(7 * jax.random.uniform(key, (size,))),
        "rank": lambda key, known: known["patience"][0] // 2,
    }
    customers = {
        each: q.CustomerClass(
            WholeGaps(),
            enter=step(-1),
            after={name: step(index) for index, name in enumerate(names)},
            max_arrivals=50,
            attributes=attributes,
        )
        for each in classes
    }
    return q.Network(stations, customers, max_visits=800), features


@dataclasses.dataclass(eq=False)
class Visit:
    case: SimpleNamespace
    station: str
    arrival: float
    repeats: int = 0
    start: float = INF
    end: float = INF
    left: float = INF
    lost: bool = False
    due: float = INF
    bound_for: str | None = None


class Calendar:
    """Handles one event at a time, and looks through all the visits for everything that it needs."""

    def __init__(self, network, cases):
        self.network = network
        self.to_come = sorted(cases, key=lambda case: case.arrival)
        self.visits = []
        self.now = 0.0
        self.staffing_time = 0.0
        self.pools = {}
        self.pool_of = {}
        for name, station in network.stations.items():
            pool = q.Pool(name, station.servers) if isinstance(station.servers, int) else station.servers
            self.pool_of[name] = pool and self.pools.setdefault(pool.name, pool)

    def waiting(self, stations):
        return [v for v in self.visits if v.station in stations and v.start == INF and v.left == INF]

    def in_service(self, stations):
        return [v for v in self.visits if v.station in stations and v.start < INF and v.left == INF]

    def members(self, pool):
        return [name for name, each in self.pool_of.items() if each is pool]

    def idle(self, pool):
        if pool is None:
            return INF
        on_duty = pool.servers
        if pool.shifts is not None:
            on_duty = pool.servers[sum(shift <= self.staffing_time for shift in pool.shifts) - 1]
        return max(on_duty - len(self.in_service(self.members(pool))), 0)

    def is_full(self, name):
        room = None if name == "exit" else self.network.stations[name].room
        return room is not None and len(self.waiting([name])) >= room and not self.idle(self.pool_of[name])

    def situation(self, visit=None):
        queues = {name: self.waiting([name]) for name in self.pool_of}
        return SimpleNamespace(
            time=self.now,
            queue_lengths={name: len(queue) for name, queue in queues.items()},
            in_service={name: len(self.in_service([name])) for name in queues},
            idle={name: self.idle(pool) for name, pool in self.pools.items()},
            head_waits={name: self.now - queue[0].arrival if queue else 0 for name, queue in queues.items()},
            attributes=visit and visit.case.attributes,
            joined=visit and visit.arrival,
            repeats=visit and visit.repeats,
        )

    def priority(self, visit):
        given = self.network.stations[visit.station].priority
        given = given[visit.case.name] if isinstance(given, dict) else given
        return given(self.situation(visit)) if callable(given) else given

    def start_a_service(self):
        for pool in [*self.pools.values(), None]:
            members = self.members(pool)
            if not (queue := self.waiting(members)) or not self.idle(pool):
                continue
            if pool is not None and pool.dispatch is not None:
                wanted = self.waiting([members[pool.dispatch(self.situation())]])
                queue = wanted or queue
            visit = min(queue, key=self.priority)
            duration = self.network.stations[visit.station].duration
            visit.due = self.now + (duration(None, self.situation(visit)) if callable(duration) else duration)
            visit.start = self.now
            return True
        return False

    def follow(self, step, visit):
        return step if isinstance(step, str) else step.options[int(step.rule(self.situation(visit)))]

    def move(self, case, name, visit=None):
        is_full = self.is_full(name)
        if visit is not None:
            if is_full and self.network.stations[name].when_full == "block":
                return
            visit.left = self.now
            if is_full and self.idle(pool := self.pool_of[name]):  # By the server that it has just given up.
                is_full = len(self.waiting(self.members(pool))) > len(self.waiting([name]))
        if name == "exit" or is_full:
            case.departure, case.fate = self.now, "lost" if is_full else "completed"
        if name != "exit":
            new = Visit(case, name, self.now, sum(v.case is case and v.station == name for v in self.visits))
            if is_full:
                new.left, new.lost = self.now, True
            elif (patience := self.network.stations[name].patience) is not None:
                new.due = self.now + patience(None, self.situation(new))
            self.visits.append(new)

    def run(self, end):
        shifts = {shift for pool in self.pools.values() for shift in pool.shifts or ()}
        while True:
            while self.start_a_service():
                pass
            can_move = [
                v for v in self.in_service(self.pool_of) if v.bound_for is None or not self.is_full(v.bound_for)
            ]
            events = [(shift, "1 shift", None) for shift in shifts if shift > self.staffing_time]
            events += [(visit.due, "2 finish", visit) for visit in can_move]
            events += [(case.arrival, "3 arrive", case) for case in self.to_come[:1]]
            events += [(visit.due, "4 abandon", visit) for visit in self.waiting(self.pool_of)]
            time, kind, who = min(events, key=lambda event: event[:2], default=(INF, None, None))
            if time >= end:
                return self
            self.now = max(self.now, time)
            if kind == "1 shift":
                self.staffing_time = time
            elif kind == "2 finish":
                if who.bound_for is None:
                    who.bound_for = self.follow(self.network.classes[who.case.name].after[who.station], who)
                    who.end = self.now
                self.move(who.case, who.bound_for, who)
            elif kind == "3 arrive":
                self.to_come.pop(0)
                self.move(who, self.follow(self.network.classes[who.name].enter, Visit(who, "", self.now)))
            else:
                who.left = who.case.departure = self.now
                who.case.fate = "abandoned"


def cases_of(network, arrival, log):
    return [
        SimpleNamespace(
            row=row,
            name=list(network.classes)[log.cases.customer_class[row]],
            arrival=float(arrival[row]),
            attributes=take(log.cases.attributes, row),
            departure=INF,
            fate="inside",
        )
        for row in np.flatnonzero(np.isfinite(arrival))
    ]


def run_many(network, monkeypatch, **times):
    """Logs that a failure does not turn to NaN, and which of its checks each run passed."""
    checks = {}

    def note(requirements, start):
        checks.update({message: holds.all() for holds, message in requirements})
        return start

    def run(key):
        log = network.run(key, **times)
        return log, dict(checks)

    monkeypatch.setattr("suq_jax.queueing.network.model.require_all", note)
    return jax.device_get(jax.jit(jax.vmap(run))(jax.random.split(jax.random.key(0), RUNS)))


@pytest.mark.parametrize("seed", SEEDS)
def test_every_event_is_the_calendars(seed, monkeypatch):
    network, _ = random_network(seed)
    end = INF if seed % 2 else CLOSE + 3
    logs, checks = run_many(network, monkeypatch, close=CLOSE, end=None if end == INF else end)
    for run in range(RUNS):
        log = take(logs, run)
        cases = cases_of(network, log.cases.arrival, log)
        calendar = Calendar(network, cases).run(end)
        visits = take(log.visits, np.isfinite(log.visits.arrival))
        stations = np.array(list(network.stations))[visits.station]
        found = zip(
            visits.customer, stations, visits.arrival, visits.start, visits.end, visits.left, visits.lost, strict=True
        )
        assert list(found) == [
            (v.case.row, v.station, v.arrival, v.start, v.end, v.left, v.lost) for v in calendar.visits
        ]
        fates = np.array(["inside", "completed", "abandoned", "lost"])[log.cases.fate]
        assert [(log.cases.departure[c.row], fates[c.row]) for c in cases] == [(c.departure, c.fate) for c in cases]

        failed = [message for message, holds in checks.items() if not holds[run]]
        is_stuck = any(visit.left == INF for visit in calendar.run(INF).visits)
        assert not failed or (is_stuck and any(message.startswith("Deadlock") for message in failed))
        assert bool(failed) == is_stuck or end < INF


def test_the_random_networks_have_every_feature():
    counts = {}
    for feature in itertools.chain(*(random_network(seed)[1] for seed in SEEDS)):
        counts[feature] = counts.get(feature, 0) + 1
    assert len(counts) == 14
    assert min(counts.values()) >= 2


@pytest.mark.parametrize("seed", [2, 5])
def test_a_hot_start_goes_on_as_the_run_did(seed, monkeypatch):
    """With the attributes in the snapshot and no more arrivals, nothing is left to chance."""
    network, _ = random_network(seed, timed_by_state=False)
    now, end = CLOSE - 0.5, CLOSE + 20
    logs, _ = run_many(network, monkeypatch, close=now, end=end)
    states = logs.snapshots([now])
    assert (states.customer_class >= 0).sum() > RUNS
    resumed = jax.jit(jax.vmap(lambda state: network.run(1, state=state, close=now, end=end)))(states)
    columns = ["run", "customer_class", "station", "arrival", "start", "left", "lost"]
    whole = logs.to_frame().fillna(INF)
    assert (
        resumed.to_frame().fillna(INF)[columns].values.tolist() == whole[whole["left"] > now][columns].values.tolist()
    )
