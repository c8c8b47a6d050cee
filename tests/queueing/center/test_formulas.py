"""The engine against queueing theory. Runs are long, and their first part is left out as warm-up."""

import math

import numpy as np
import pytest

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax.submodels import ExponentialDistribution as Exponential

RATES, HANDLE_RATE, EXPERTS, TARGET = (1.5, 2.5), 1.0, 5, 0.5
CAPACITY, SPARE = EXPERTS * HANDLE_RATE, EXPERTS * HANDLE_RATE - sum(RATES)


def erlang_c():
    load = sum(RATES) / HANDLE_RATE
    queued = load**EXPERTS / math.factorial(EXPERTS) * CAPACITY / SPARE
    return queued / (queued + sum(load**n / math.factorial(n) for n in range(EXPERTS)))


def assert_mean(values, expected):
    error = np.std(values, ddof=1) / math.sqrt(len(values))
    assert abs(np.mean(values) - expected) < 4 * error < 0.05 * expected


def two_groups(key, models):
    groups = [q.ContactGroup(Exponential(rate), handle=Exponential(HANDLE_RATE)) for rate in RATES]
    center = q.Center([[1, 1], [1, 1]], max_arrivals=[q.room_for(rate * 2200) for rate in RATES])
    log = center.run(
        key,
        groups,
        staffing=(2, 3),
        end=2100.0,
        close=2200.0,
        route_expert=lambda situation: q.longest_wait(situation) * models["by_wait"],
    )
    kpis = log.kpis(100.0, answer_within=TARGET)
    return {
        "first": kpis.mean_wait[0],
        "second": kpis.mean_wait[1],
        "wait": kpis.pooled().mean_wait,
        "service_level": kpis.pooled().service_level,
        "busy": log.occupancy(100.0) @ np.array([2, 3]),
    }


def test_erlang_c():
    runs = suq.simulate(two_groups, {"by_wait": 1.0}, key=0, replications=256)
    for kpi in ("first", "second", "wait"):
        assert_mean(runs[kpi], erlang_c() / SPARE)
    assert_mean(runs["service_level"], 1 - erlang_c() * math.exp(-SPARE * TARGET))
    assert_mean(runs["busy"], sum(RATES) / HANDLE_RATE)


def test_priority_waits_follow_cobham(compilations):
    suq.simulate(two_groups, {"by_wait": 1.0}, key=0, replications=256)
    compilations.clear()
    runs = suq.simulate(two_groups, {"by_wait": 0.0}, key=1, replications=256)
    assert not compilations
    first = erlang_c() / (CAPACITY - RATES[0])
    assert_mean(runs["first"], first)
    assert_mean(runs["second"], first * CAPACITY / SPARE)


def test_erlang_a():
    def simulator(key, models):
        calls = q.ContactGroup(Exponential(48.0), handle=Exponential(1.0), patience=Exponential(0.5))
        log = q.Center([[1]], max_arrivals=q.room_for(48 * 220)).run(key, [calls], staffing=50, end=220.0)
        # Totals over the expected arrivals: a ratio of two random totals would be slightly biased.
        kpis = log.kpis(20.0).pooled()
        return {"lost": kpis.abandoned / 9600, "wait": kpis.total_wait / 9600, "busy": log.occupancy(20.0)[0]}

    runs = suq.simulate(simulator, {}, key=0, replications=512)
    present = np.arange(400)
    waiting, serving = np.maximum(present - 50, 0), np.minimum(present, 50)
    chances = np.cumprod(np.append(1, 48 / (serving + 0.5 * waiting)[1:]))
    chances /= chances.sum()
    assert 0.5 * chances @ waiting / 48 == pytest.approx(0.0309122, rel=1e-5)
    assert_mean(runs["lost"], 0.5 * chances @ waiting / 48)
    assert_mean(runs["wait"], chances @ waiting / 48)
    assert_mean(runs["busy"], chances @ serving / 50)
