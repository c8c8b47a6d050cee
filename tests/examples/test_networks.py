import jax
import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from experiments.benchmarks import networks
from suq_jax import submodels as sm


def assert_like_simpy(found, kpis, peer):
    run, *system = peer
    theirs = np.array([run(seed, *system) for seed in range(100)])
    for kpi, column in zip(kpis, theirs.T, strict=True):
        assert stats.ks_2samp(found[kpi], column, method="asymp").pvalue > 1e-4, kpi


def estimates(submodels):
    return {name: submodel.draw(jax.random.key(0), 2).estimate for name, submodel in submodels.items()}


def test_the_treatment_center_is_simpys_and_more_servers_help():
    example = suq.examples.treatment_center()

    def simulator(key, models, state):
        return example.simulator(key, models, decision=state)

    staffing = np.array([[1, 1, 3, 1, 2, 1], [2, 2, 4, 2, 2, 1]])
    found = suq.simulate(simulator, example.truth, key=0, replications=256, states=staffing)
    kpis = ("throughput", "non_trauma_time", "trauma_time", "triage_wait")
    assert_like_simpy({kpi: found[kpi][0] for kpi in kpis}, kpis, networks.treatment_peer())
    assert found["non_trauma_time"][1].mean() < found["non_trauma_time"][0].mean() / 2


def test_the_treatment_centers_fit_finds_the_truth():
    example = suq.examples.treatment_center()
    submodels = example.fit(0)
    assert set(submodels) == set(example.truth)
    fitted = estimates(submodels)
    log = example.observe(0)
    for name in log.names.stations:
        # No law here varies more than an exponential does.
        error = 1 / np.sqrt(len(log.durations(name)[0]))
        assert fitted[name].mean == pytest.approx(example.truth[name].mean, rel=4 * error)
    assert fitted["treated"].mean == pytest.approx(0.6, abs=4 * np.sqrt(0.24 / 1800))
    assert fitted["trauma_arrivals"].cumulative(1140.0) == pytest.approx(0.12 * 229.7, abs=4 * np.sqrt(27.6 / 10))


def test_the_line_learns_its_rule_and_runs_it_as_simpy_does():
    example = suq.examples.reentrant_line()
    submodels = example.fit(0)
    assert set(submodels) == set(example.truth)
    rule = jax.tree.map(np.asarray, estimates({"rule": submodels["dispatch"]})["rule"])
    assert isinstance(rule, sm.LinearClassifier)
    assert list(rule(np.array([[1, 1, 1], [9, 1, 1], [1, 9, 1]]))) == [2, 0, 1]
    found = suq.simulate(example.simulator, example.truth | {"dispatch": rule}, key=0, replications=256)
    assert_like_simpy(found, ("cycle_time", "cycle_time_90"), networks.line_peer(rule))
