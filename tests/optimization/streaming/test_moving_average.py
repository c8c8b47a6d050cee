import jax
import numpy as np
import pytest
from scipy import optimize

import suq_jax as suq
from experiments.common.decision_problems import THREE_DESIGNS, UNIT_NORMAL, linear_simulator, repeat
from suq_jax import optimization as opt
from suq_jax import submodels as sm


def test_batches_of_varying_size_against_a_plain_loop(compilations):
    def simulator(key, models, decision):
        return 1000 + decision * models["x"].mean + models["x"].std

    slopes, rng = np.array([1.0, -2.0]), np.random.default_rng(0)
    data, stages = [0.5, 2.0, -1.0], []
    submodels = {"x": suq.Bootstrap(sm.Normal(), np.array(data))}
    estimator = opt.MovingAverage(
        simulator, submodels, candidates=slopes, drop_rate=0.4, max_stages=9, gradient="pathwise"
    )
    state = estimator.init()
    for stage, (count, runs) in enumerate(zip([4, 0, 5, 1, 3, 2, 5, 1, 4], [3, 10, 0, 4, 7, 1, 9, 2, 5], strict=True)):
        rows = np.where(np.arange(5) < count, rng.normal(1, 2, 5), np.nan)
        state, found = estimator.step(stage, state, {"x": rows}, np.int32(count), replications=np.int32(runs))
        data += list(rows[:count])
        stages.append((len(data), runs, 1000 + slopes * np.mean(data) + np.std(data)))
        if stage == 1:
            compilations.clear()
    assert compilations == []

    sizes, runs, outputs = (
        np.repeat(column, [s[1] for s in stages[3:]], axis=0) for column in zip(*stages[3:], strict=True)
    )
    assert np.asarray(found.means) == pytest.approx(outputs.mean(axis=0), abs=1e-3)
    assert found.input_scales["x"][0] == pytest.approx(np.mean(sizes**-0.5), rel=1e-5)
    gradients, statistics = np.asarray(found.gradients["x"]), np.cov([data, np.square(data)])
    assert gradients[0] - gradients[1] == pytest.approx([3, 0], abs=1e-5)
    inputs = np.mean(1 / np.maximum.outer(sizes, sizes)) * gradients @ statistics @ gradients.T
    assert np.asarray(found.covariance) == pytest.approx(inputs + np.cov(outputs.T) / len(runs), rel=1e-3)
    with pytest.raises(suq.SuqError, match="Raise `max_stages`"):
        estimator.step(0, state, {"x": rows})
    with pytest.raises(suq.SuqError, match="not finite"):
        estimator.step(0, estimator.init(), {"x": rows}, np.int32(5), replications=np.int32(1))


def test_normal_data_that_float32_cannot_resolve():
    estimator = opt.MovingAverage(lambda key, models, decision: models["x"].std, {"x": sm.Normal()}, candidates=[0])
    rows = np.arange(10.0)
    assert estimator.step(0, estimator.init(), {"x": 100 + rows})[1].means[0] == pytest.approx(rows.std(), rel=1e-3)
    with pytest.raises(suq.SuqError, match="Subtract their offset"):
        estimator.step(0, estimator.init(), {"x": 5000 + rows})


@pytest.mark.parametrize("gradient", ["likelihood_ratio", "regression", "pathwise", "differences"])
def test_input_gradients(gradient):
    squares = opt.DrawAndCost(
        lambda key, models: {"x": models["x"].sample(key, (3,))}, lambda inputs, _: (inputs["x"] ** 2).mean()
    )
    options = {"candidates": [0], "gradient": gradient, "replications": 1024, "max_stages": 1}
    estimator = opt.MovingAverage(squares, {"x": sm.Exponential()}, **options)
    slopes = repeat(lambda key: estimator.step(key, estimator.init(), {"x": [1.0, 3.0]})[1].gradients["x"], 50)
    assert slopes.mean() == pytest.approx(8, abs=4 * float(slopes.std()) / 50**0.5)


def test_best_drop_rates():
    assert [opt.best_drop_rate(1, ratio) for ratio in (0.1, 1, 2)] == pytest.approx([0.5775, 0.1693, 0.0761], abs=1e-4)
    assert opt.best_drop_rate(0, 1) == 0
    root = optimize.brentq(lambda rate: -4 - 2 * (1 + rate) * np.log(rate) / (1 - rate) - 0.5, 0.01, 0.99)
    assert opt.best_drop_rate([2, 1], [1, 100], gaps=[0.1, 50]) == pytest.approx(root, abs=1e-5)


@pytest.mark.parametrize(
    ("options", "step", "message"),
    [
        ({"drop_rate": 1}, {}, "`drop_rate` must be"),
        ({"gradient": "regression"}, {}, "DrawAndCost"),
        ({"submodels": {"x": sm.Empirical()}}, {}, "'x': Empirical is not parametric"),
        ({"submodels": {"x": suq.Instances([1.0, 2.0])}}, {}, "'x': Instances cannot be estimated again"),
        ({"submodels": {"x": suq.Posterior(lambda data: None, [1.0])}}, {}, "'x': <lambda> cannot be estimated"),
        ({"submodels": {"x": suq.Posterior(sm.Normal(), [1.0], prior={"std": 1.0})}}, {}, "fixes a parameter"),
        ({"submodels": {"x": sm.Linear()}}, {}, "Give it first data"),
        ({"submodels": {"x": sm.Gamma()}, "capacity": 2}, {"data": {"x": [1.0, 2.0, 3.0]}}, "Raise `capacity`"),
        ({"submodels": {"x": sm.Gamma()}, "capacity": 2}, {"data": {"x": [1.0, -2.0]}}, "outside its family's range"),
        ({}, {"data": {"y": [1.0]}}, "must be one of 'x'"),
        ({}, {"data": [1.0]}, "must be a dict"),
        ({}, {"data": {"x": [[1.0, 2.0]]}}, "has shape"),
        ({}, {"counts": 2}, "between 0 and the 1 rows"),
        ({}, {"counts": 0.5}, "whole number"),
        ({"submodels": {"x": suq.Bootstrap(sm.Normal(), [1.0, 2.0], group="day")}}, {}, "must be independent"),
        ({}, {"replications": 11}, "from 0 to the estimator's 10"),
    ],
)
def test_bad_input(options, step, message):
    def attempt():
        usual = {"submodels": {"x": UNIT_NORMAL}, "candidates": THREE_DESIGNS}
        estimator = opt.MovingAverage(linear_simulator, **usual | options)
        estimator.step(jax.random.key(0), estimator.init(), **{"data": {"x": [1.0]}} | step)

    with pytest.raises(suq.SuqError, match=message):
        attempt()
