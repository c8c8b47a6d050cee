import jax
import numpy as np
import pytest
import scipy.stats

import suq_jax as suq
from suq_jax import submodels as sm

SUBMODELS = {"x": suq.Bootstrap(sm.Exponential(), np.random.default_rng(0).exponential(2.0, 100))}
RUNS = 18_432


def study(simulator, submodels=SUBMODELS, **options):
    with pytest.warns(suq.SuqWarning, match="too few events"):
        return suq.quantify(simulator, submodels, key=0, **options)


def test_an_event_never_seen_is_bounded_by_all_the_runs():
    bound = scipy.stats.binomtest(0, RUNS).proportion_ci(0.9).high
    never = study(lambda key, m: m["x"].sample(key) > 100)
    assert (never.interval().low, never.interval().high) == (0, pytest.approx(bound, rel=1e-3))
    assert "does not vary" not in str(never)
    always = study(lambda key, m: m["x"].sample(key) < 100).interval()
    assert (always.low, always.high) == (pytest.approx(1 - bound, abs=1e-6), 1)


def test_few_events_get_independent_streams_and_an_interval_from_all_the_runs():
    result = study(lambda key, m: m["x"].sample(key) > 15.5)
    assert not result.settings["common_numbers"]
    events = result.to_frame()["output"].sum()
    interval = result.interval()
    exact = scipy.stats.binomtest(events, 16_384).proportion_ci(0.9)
    assert 0 < interval.low < exact.low < interval.estimate < exact.high < 1.1 * interval.high
    assert interval.low < np.exp(-15.5 / 2) < interval.high


def test_with_known_models_the_bounds_are_poissons():
    result = study(lambda key, m: 7.0 * (jax.random.uniform(key) < 0.0005), {})
    runs = result.to_frame()["output"]
    exact = scipy.stats.binomtest((runs > 0).sum(), len(runs)).proportion_ci(0.9)
    np.testing.assert_allclose([result.interval().low, result.interval().high], 7 * np.array(exact), rtol=0.01)


def test_the_interval_keeps_to_the_kpis_range():
    def simulator(key, m):
        return {
            "share": jax.nn.sigmoid(m["a"]),
            "cost": jax.nn.softplus(m["a"]),
            "gain": -jax.nn.softplus(m["a"]),
            "a": m["a"],
        }

    result = suq.quantify(simulator, {"a": suq.Instances(np.linspace(-3, 3, 32))}, key=0, replications=2)
    share, cost, gain, free = (result.interval(0.999, kpi=kpi) for kpi in ("share", "cost", "gain", "a"))
    assert (share.low, share.high, cost.low, gain.high) == (0, 1, 0, 0)
    assert free.low < -3


def test_noise_that_a_few_runs_carry_gets_a_warning():
    with pytest.warns(suq.SuqWarning, match="heavy-tailed"):
        suq.quantify(lambda key, m: m["x"].mean * jax.numpy.exp(4 * jax.random.normal(key)), SUBMODELS, key=0)
