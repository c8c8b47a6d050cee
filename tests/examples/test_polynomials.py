import numpy as np
import pytest

import suq_jax as suq


def test_the_true_mean_is_the_closed_form():
    example = suq.examples.synthetic()
    outputs = suq.simulate(example.simulator, example.truth, key=0, replications=10**6)
    assert outputs.mean(dtype=float) == pytest.approx(49.1332, abs=4 * outputs.std(dtype=float) / 1000)


def test_the_estimate_is_the_mean_under_the_fitted_submodels():
    example = suq.examples.synthetic()
    submodels = example.fit(0)
    m = suq.point_estimates(submodels, key=0)
    expected = m["p"].coefficients @ np.array([1, m["x1"].mean, m["x1"].mean ** 2 + m["x1"].std ** 2]) + m["q"](
        m["x2"].mean
    )
    interval = suq.quantify(example.simulator, submodels, key=0).interval(0.9999, method="conventional")
    assert interval.low < expected < interval.high


def test_it_lowers_for_cuda(check_lowering):
    example = suq.examples.synthetic()
    check_lowering(example.simulator, example.fit(0), instances=64)
