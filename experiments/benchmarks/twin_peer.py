"""The contact-center twin in SimPy, with scikit-learn routers and SciPy fits. It does not import JAX."""

import collections
import dataclasses

import numpy as np
import simpy
from scipy import optimize, special
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from experiments.common.scikit_peers import scikit_logistic

SKILLS = ((0, 2), (1, 2))
HOURS = np.arange(0.0, 541.0, 60.0)
EPOCH = 30.0


@dataclasses.dataclass
class Copula:
    shapes: np.ndarray
    scales: np.ndarray
    correlation: float

    def scores(self, values):
        return -special.ndtri(special.gammaincc(self.shapes, values / self.scales))

    def draw(self, rng, elapsed):
        """(patience, handle time) for each row of `elapsed`, given that both exceed it."""
        bounds = self.scores(elapsed)
        scores = np.empty(elapsed.shape)
        pending = np.arange(len(elapsed))
        while len(pending):
            tries = rng.standard_normal((len(pending), 16 if elapsed.any() else 1, 2))
            tries[..., 1] = self.correlation * tries[..., 0] + np.sqrt(1 - self.correlation**2) * tries[..., 1]
            fits = (tries > bounds[pending, None]).all(-1)
            scores[pending] = tries[np.arange(len(pending)), fits.argmax(1)]
            pending = pending[~fits.any(1)]
        return special.gammaincinv(self.shapes, special.ndtr(scores)) * self.scales


def fit_copula(wait, handle, served):
    """Maximum likelihood. A served contact's patience exceeds its wait, and an abandoner shows no handle time."""

    def build(free):
        return Copula(np.exp(free[:2]), np.exp(free[2:4] - free[:2]), np.tanh(free[4]))

    def log_density(values, shape, scale):
        return ((shape - 1) * np.log(values / scale) - values / scale - special.gammaln(shape) - np.log(scale)).sum()

    def loss(free):
        law = build(free)
        scores = law.scores(np.column_stack([wait[served], handle[served]]))
        outlasted = special.log_ndtr((law.correlation * scores[:, 1] - scores[:, 0]) / np.sqrt(1 - law.correlation**2))
        abandoned = log_density(wait[~served], law.shapes[0], law.scales[0])
        return -(abandoned + log_density(handle[served], law.shapes[1], law.scales[1]) + outlasted.sum()) / len(wait)

    start = [1, 1, np.log(wait.sum() / (~served).sum()), np.log(handle[served].mean()), 0]
    bounds = [(-1, 4), (-1, 4), (0, 4), (0, 4), (-2.5, 2.5)]
    return build(optimize.minimize(loss, start, method="L-BFGS-B", bounds=bounds).x)


def fit_router(features, choices):
    """A function from one row of features to {option: probability}."""
    if len(set(choices)) == 1:
        return lambda row: {choices[0]: 1.0}
    model = make_pipeline(StandardScaler(), scikit_logistic(0.01, max_iter=1000)).fit(features, choices)
    return lambda row: dict(zip(model.classes_, model.predict_proba([row])[0], strict=True))


def fit(seed, contacts, decisions, *, resample=True):
    """Arrival rates and a copula for each group, and the two routers."""
    rng = np.random.default_rng(seed)

    def rows(*columns):
        chosen = rng.integers(len(columns[0]), size=len(columns[0])) if resample else slice(None)
        return [column[chosen] for column in columns]

    counts = np.array([np.histogram(arrival, HOURS)[0] for arrival, *_ in contacts])
    rates = (rng.poisson(counts) if resample else counts) / 60
    return rates, [fit_copula(*rows(*each[1:])) for each in contacts], [fit_router(*rows(*each)) for each in decisions]


def forecast(seed, models, state):
    """The mean wait of the second group's arrivals in the epoch that starts at `state`."""
    (rates, copulas, (contact_router, expert_router)) = models
    rng = np.random.default_rng(seed)
    env = simpy.Environment(state["time"])
    end = state["time"] + EPOCH
    idle = [2, 2, 2]
    queues = (collections.deque(), collections.deque())
    waits = []
    finished = env.event()

    def leave(group, contact):
        queues[group].remove(contact)
        if group == 1 and state["time"] <= contact[0] < end:
            waits.append(env.now - contact[0])
        stop_if_done()

    def stop_if_done(_=None):
        if env.now >= end and not (queues[1] and queues[1][0][0] < end) and not finished.triggered:
            finished.succeed()

    def join(group, contact):
        queues[group].append(contact)
        timer = env.timeout(max(contact[0] + contact[1] - env.now, 0))
        timer.callbacks.append(lambda _: contact in queues[group] and leave(group, contact))

    def work(team, duration):
        while True:
            yield env.timeout(duration)
            groups = [group for group in (0, 1) if team in SKILLS[group] and queues[group]]
            if not groups:
                idle[team] += 1
                return
            if len(groups) > 1:
                chances = expert_router([0, 0, 1, *map(len, queues), *(env.now - queue[0][0] for queue in queues)])
                groups.sort(key=lambda group: -chances.get(group, 0))
            contact = queues[groups[0]][0]
            leave(groups[0], contact)
            duration = contact[2]

    def arrive(group):
        levels = np.append(0, np.cumsum(60 * rates[group]))
        level = np.interp(env.now, HOURS, levels)
        while level < levels[-1]:
            drawn = level + rng.exponential(size=32).cumsum()
            level = drawn[-1]
            times = np.interp(drawn[drawn < levels[-1]], levels, HOURS)
            for contact in np.column_stack([times, copulas[group].draw(rng, np.zeros((len(times), 2)))]).tolist():
                yield env.timeout(max(contact[0] - env.now, 0))
                join(group, contact)
                teams = [team for team in SKILLS[group] if idle[team]]
                if len(teams) > 1:
                    chances = contact_router([1 - group, group, *idle])
                    teams.sort(key=lambda team: -chances.get(team, 0))
                if teams:
                    idle[teams[0]] -= 1
                    leave(group, contact)
                    env.process(work(teams[0], contact[2]))

    for group, copula in enumerate(copulas):
        waited = state["waited"][group, : state["queue_lengths"][group]][::-1]
        durations = copula.draw(rng, np.column_stack([waited, 0 * waited]))
        for contact in np.column_stack([env.now - waited, durations]).tolist():
            join(group, contact)
        serving = state["serving_group"] == group
        elapsed = np.column_stack([state["serving_wait"][serving], state["serving_elapsed"][serving]])
        left = (copula.draw(rng, elapsed) - elapsed)[:, 1]
        for team, duration in zip(state["serving_expert_group"][serving], left, strict=True):
            idle[team] -= 1
            env.process(work(team, max(duration, 0)))
        env.process(arrive(group))
    env.timeout(EPOCH).callbacks.append(stop_if_done)
    env.run(finished)
    return np.mean(waits) if waits else 0.0


def forecasts(seed, models, states):
    """The average over `states` of one forecast each."""
    return np.mean([forecast([seed, index], models, state) for index, state in enumerate(states)])


def refit(seed, contacts, decisions):
    return fit(seed, contacts, decisions)[1][0].correlation
