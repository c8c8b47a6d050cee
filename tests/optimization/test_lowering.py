"""The optimizers' hot programs lower for CUDA, stay on the device, and keep their matrix products out of TF32."""

import functools

import jax
import numpy as np
import pytest

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.common.decision_problems import NEWSVENDOR
from suq_jax import optimization as opt
from suq_jax import submodels as sm
from suq_jax.optimization.gradients import default_optimizer
from suq_jax.optimization.regions import make_region
from suq_jax.optimization.search import descent
from suq_jax.optimization.search import gaussian_process as surrogate
from suq_jax.optimization.search.objectives import Goals

LAWS = sm.ExponentialDistribution(np.linspace(0.1, 0.3, 8))
PRIORS, BATCH = {"demand": suq.Instances(LAWS)}, {"demand": np.ones(10)}
ESTIMATOR = opt.MovingAverage(NEWSVENDOR, {"demand": sm.Exponential()}, candidates=[3.0, 5.0, 7.0], max_stages=5)


def nested_descent(key):
    goals, region = Goals(None, opt.CVaR(0.9), (opt.Constraint("output", 0),), 0.1), make_region((0, 20), None, None)
    values = functools.partial(descent.nested_values, NEWSVENDOR, goals, (8, 4))
    state = descent.Descent(region.start, default_optimizer(region, 0.9).init(region.start), np.zeros(1), np.ones(2))
    return descent.run_round(values, None, jax.random.split(key), state, region, goals.limits, {}, {"demand": LAWS})


def gaussian_process(key):
    points = np.linspace(0, 1, 20).reshape(10, 2)
    posterior = surrogate.fit_posterior(key, points, points[:, 0], np.ones(10), points[:, :1], points[:4, 1:])
    return surrogate.choose_next(key, posterior, opt.CVaR(0.5))


def kn(key):
    return opt.kn(NEWSVENDOR, {"demand": sm.ExponentialDistribution(0.2)}, key=key, candidates=[3, 5], delta=0.1)


def seiu(key):
    constants = {"output_scale": 1, "data_scale": {"demand": 1}, "lipschitz": {"demand": 1}}
    return opt.SEIU(ESTIMATOR, **constants).run(key, lambda key: BATCH)


def seiu_mcb(key):
    return opt.SEIUMCB(ESTIMATOR).run(key, lambda key: BATCH)


def allocation(key):
    return problems.sequential_allocation(problems.TWO_STREAM_DESIGNS, 5)(key)


def bayesian_sgd(key):
    method = opt.BayesianSGD(NEWSVENDOR, PRIORS, key=0, bounds=(0, 20))
    return method.step(key, method.init(), BATCH)


def two_layer_sampling(key):
    method = opt.TwoLayerSampling(NEWSVENDOR, PRIORS, key=0, decision=5.0)
    return method.step(key, method.init(key), BATCH)


@pytest.mark.parametrize(
    "program", [nested_descent, gaussian_process, kn, seiu, seiu_mcb, allocation, bayesian_sgd, two_layer_sampling]
)
def test_lowers_for_cuda(program):
    with jax.enable_x64(True):  # The other tests run without it.
        flat = jax.jit(lambda key: jax.tree.leaves(program(key)))
        text = jax.export.export(flat, platforms=["cuda"])(jax.random.key(0)).mlir_module()
    assert "callback" not in text
    assert all("HIGHEST" in line for line in text.splitlines() if "stablehlo.dot_general" in line)
