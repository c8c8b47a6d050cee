"""The treatment center, the re-entrant line and a line of like stations in SimPy, written to be as fast as it allows.

They draw with the standard library, keep only the KPIs' totals, and log nothing. This module does not import JAX,
so that worker processes start quickly.
"""

import collections
import random
import statistics

import simpy


def treatment_day(seed, rates, trauma_share, treated_share, servers, laws, length):
    """The throughput, the mean times of the non-trauma and the trauma patients, and the mean wait for triage."""
    env = simpy.Environment()
    rng = random.Random(seed)
    resources = {name: simpy.Resource(env, count) for name, count in servers.items()}
    stations = {name: (resources[name], getattr(rng, law), numbers) for name, (law, *numbers) in laws.items()}
    trauma = [stations[name] for name in ("triage", "stabilisation", "trauma_treatment")]
    treated = [stations[name] for name in ("triage", "registration", "examination", "treatment")]
    examined = treated[:-1]
    trauma_times, other_times, triage_waits = [], [], []

    def patient(route, times):
        arrival = env.now
        for station in route:
            resource, draw, numbers = station
            request = resource.request()
            yield request
            if station is route[0]:
                triage_waits.append(env.now - arrival)
            yield env.timeout(draw(*numbers))
            resource.release(request)
        times.append(env.now - arrival)

    def arrive():
        for hour, rate in enumerate(rates, start=1):
            while env.now + (gap := rng.expovariate(rate)) < 60 * hour:
                yield env.timeout(gap)
                if rng.random() < trauma_share:
                    env.process(patient(trauma, trauma_times))
                else:
                    env.process(patient(treated if rng.random() < treated_share else examined, other_times))
            yield env.timeout(60 * hour - env.now)

    env.process(arrive())
    env.run(until=length)
    return len(trauma_times) + len(other_times), *map(statistics.fmean, (other_times, trauma_times, triage_waits))


def line_week(seed, rate, machines, laws, weights, intercepts, warm_up, length):
    """The mean and the 90% quantile of the cycle time, with a linear classifier of queue lengths at the bottleneck."""
    env = simpy.Environment()
    rng = random.Random(seed)
    deposit = simpy.Resource(env, machines["deposit"])
    etch = simpy.Resource(env, machines["etch"])
    queues = [collections.deque() for _ in intercepts]
    columns = list(zip(*weights, strict=True))
    is_busy = False
    times = []

    def dispatch():
        nonlocal is_busy
        lengths = [len(queue) for queue in queues]
        options = [layer for layer, waiting in enumerate(lengths) if waiting]
        is_busy = bool(options)
        if len(options) > 1:
            options = [max(options, key=lambda k: intercepts[k] + sum(map(float.__mul__, columns[k], lengths)))]
        if options:
            queues[options[0]].popleft().succeed()

    def lot():
        arrival = env.now
        for queue in queues:
            request = deposit.request()
            yield request
            yield env.timeout(rng.lognormvariate(*laws["deposit"]))
            deposit.release(request)
            queue.append(turn := env.event())
            if not is_busy:
                dispatch()
            yield turn
            yield env.timeout(rng.lognormvariate(*laws["expose"]))
            dispatch()
            request = etch.request()
            yield request
            yield env.timeout(rng.lognormvariate(*laws["etch"]))
            etch.release(request)
        if arrival >= warm_up:
            times.append(env.now - arrival)

    _release(env, rng, rate, length, lot)
    return statistics.fmean(times), statistics.quantiles(times, n=10, method="inclusive")[-1]


def tandem_run(seed, rate, stations, servers, mean_service, mean_patience, length):
    """The number who pass through like exponential stations in turn before `length`."""
    env = simpy.Environment()
    rng = random.Random(seed)
    resources = [simpy.Resource(env, servers) for _ in range(stations)]
    finished = 0

    def customer():
        nonlocal finished
        for resource in resources:
            request = resource.request()
            if mean_patience is None or request.triggered:
                yield request
            elif request not in (yield request | env.timeout(rng.expovariate(1 / mean_patience))):
                request.cancel()
                return
            yield env.timeout(rng.expovariate(1 / mean_service))
            resource.release(request)
        finished += 1

    _release(env, rng, rate, length, customer, until=length)
    return finished


def _release(env, rng, rate, length, customer, until=None):
    def arrive():
        while env.now + (gap := rng.expovariate(rate)) < length:
            yield env.timeout(gap)
            env.process(customer())

    env.process(arrive())
    env.run(until)
