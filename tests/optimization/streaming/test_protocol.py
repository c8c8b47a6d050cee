"""Every streaming method takes the same submodels and the same calls, and is fed as a LiveTwin is."""

import jax
import numpy as np
import pytest

import suq_jax as suq
from experiments.common.decision_problems import DEMANDS, NEWSVENDOR
from suq_jax import optimization as opt
from suq_jax import submodels as sm

SUBMODELS = {"demand": suq.Posterior(sm.Exponential(), DEMANDS)}
ROWS = np.arange(1.0, 11)


def estimator():
    return opt.MovingAverage(NEWSVENDOR, SUBMODELS, candidates=[3.0, 6.0], max_stages=3)


METHODS = {
    "MovingAverage": estimator,
    "SEIU": lambda: opt.SEIU(estimator(), output_scale=9, data_scale={"demand": 5}, lipschitz={"demand": 3}),
    "SEIUMCB": lambda: opt.SEIUMCB(estimator()),
    "SequentialAllocation": lambda: opt.SequentialAllocation(estimator(), costs={"demand": 1}, data_budget=5),
    "BayesianSGD": lambda: opt.BayesianSGD(NEWSVENDOR, SUBMODELS, key=0, bounds=(0, 20), particles=64),
    "TwoLayerSampling": lambda: opt.TwoLayerSampling(NEWSVENDOR, SUBMODELS, key=0, decision=5.0, particles=64),
}


@pytest.mark.parametrize("name", METHODS)
def test_a_live_run_is_init_and_step(name):
    method = METHODS[name]()
    assert isinstance(method, opt.StreamingMethod)
    start = method.live(7)
    run = start.update({"demand": ROWS})
    state, info = method.step(jax.random.fold_in(jax.random.key(7), 0), start.state, {"demand": ROWS}, None)
    jax.tree.map(np.testing.assert_array_equal, (run.state, run.info), (state, info))
    assert jax.tree.map(np.shape, state) == jax.tree.map(np.shape, jax.eval_shape(method.init))
    assert (start.epoch, run.epoch) == (0, 1)


def test_a_live_twin_takes_the_same_padded_rows():
    padded = {"demand": [2.0, 4.0, np.nan]}
    twin = suq.LiveTwin(NEWSVENDOR, SUBMODELS, key=0).update(padded, counts=2).update(padded, counts={"demand": 0})
    assert list(twin.submodels["demand"].data) == [*DEMANDS, 2, 4]
    moments = estimator().live(0).update(padded, counts=2).state.latest.moments["demand"]
    assert float(moments.mean[0]) == pytest.approx(np.mean(twin.submodels["demand"].data))


def test_a_live_twin_drops_the_labels_of_padding():
    submodel = suq.Bootstrap(sm.Exponential(), ROWS, scheme=sm.Clusters(np.arange(10) // 2))
    twin = suq.LiveTwin(NEWSVENDOR, {"demand": submodel}, key=0)
    twin = twin.update({"demand": [2.0, 4.0, np.nan]}, counts=2, clusters={"demand": [5, 6, -1]})
    assert list(twin.submodels["demand"].scheme.labels[-3:]) == [4, 5, 6]
