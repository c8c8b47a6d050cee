import jax
import numpy as np
import optax
import pytest
from scipy import stats

import suq_jax as suq
from experiments.common.decision_problems import NEWSVENDOR, Response, newsvendor_mean, repeat
from suq_jax import optimization as opt
from suq_jax import submodels as sm

LEVELS = (np.arange(512) + 0.5) / 512
SCORES = stats.norm.ppf(LEVELS)
PRICING = opt.DrawAndCost(
    draw=lambda key, models, decision: {"y": models["y"].sample(key, given=decision)},
    cost=lambda inputs, decision: (decision - 2) ** 2 + inputs["y"] ** 2,
    dependent="y",
)
RATES = {"demand": suq.Instances(sm.ExponentialDistribution(stats.gamma.ppf(LEVELS, 10) / 50))}


def test_the_posterior_is_the_conjugate_one_and_the_gradient_is_unbiased():
    # From N(0, 1), three data of mean 4/3 at the decision 1 give N(1, 1/4).
    priors = {"y": suq.Instances(Response(SCORES))}
    method = opt.BayesianSGD(PRICING, priors, key=0, bounds=(0.2, 3), start=1.0, replications=50)
    data, start = {"y": [1.0, 1.0, 2.0, np.nan]}, method.init()._replace(baseline=3.0)
    states, infos = repeat(lambda key: method.step(key, start, data, 3), 400)
    weights = np.exp(states.log_weights["y"][0])
    assert (weights @ SCORES, weights @ (SCORES - 1) ** 2) == pytest.approx((1, 0.25), abs=1e-3)
    assert infos.gradient.mean() == pytest.approx(0.5, abs=4 * float(infos.gradient.std()) / 20)


def test_data_that_depend_on_the_decision():
    steps = optax.sgd(lambda step: 0.5 / (step + 10))
    method = opt.BayesianSGD(PRICING, {"y": suq.Instances(Response(SCORES))}, key=0, bounds=(0.2, 3), optimizer=steps)
    found = method.run(0, lambda key, decision: {"y": Response(1.0).sample(key, decision)[None]}, stages=5000)
    assert found.decision == pytest.approx(1, abs=4 * 0.03)  # Without the score term it would be 2.
    assert found.value == pytest.approx(3, abs=4 * np.hypot(found.error, 2 / 5000**0.5))
    assert (found.stopped, len(found.trace)) == ("budget", 5000)


def test_data_that_do_not_with_the_default_steps():
    def observe(key, decision):
        return {"demand": sm.ExponentialDistribution(0.25).sample(key, (2,))}

    found = opt.BayesianSGD(NEWSVENDOR.__call__, RATES, key=0, bounds=(0, 20), steps=2, replications=4).run(
        0, observe, stages=1000
    )
    # The rate's error gives 4.39 / sqrt(2000) = 0.1, and the steps about as much again.
    assert found.decision == pytest.approx(4 * np.log(3), abs=4 * 0.14)


@pytest.fixture(scope="module")
def tracked():
    method = opt.TwoLayerSampling(NEWSVENDOR, RATES, key=0, decision=5.0)

    def track(key, simulate):
        def stage(state, arrival):
            return method.step(arrival[0], state, {"demand": arrival[1]}, simulate=simulate)

        keys = jax.random.split(key, 6)
        return jax.lax.scan(stage, method.init(keys[0]), (keys[1:], np.array([[2.0], [6.0], [4.0], [9.0], [4.0]])))

    program = jax.jit(track)
    return lambda simulate: [jax.device_get(program(jax.random.key(seed), simulate)) for seed in range(16)]


@pytest.mark.parametrize("simulate", [True, False])
def test_two_layer_sampling_tracks_the_posterior_quantiles(tracked, simulate):
    ends = np.array([(infos.low[-1], infos.high[-1]) for _, infos in tracked(simulate)])
    assert (np.abs(ends.mean(axis=0) - [-6.1967, -2.8907]) < 4 * ends.std(axis=0) / 4).all()
    assert (ends.std(axis=0) < 0.25).all()


def test_the_two_layers_against_plain_formulas(tracked):
    state, infos = tracked(True)[0]
    rates = state.instances["demand"].rate
    densities = stats.expon.pdf(state.runs.inputs["demand"], scale=1 / rates[0][:, None])
    inner = densities / densities.mean(axis=0)
    assert state.means[0] == pytest.approx(inner @ state.runs.outputs / inner.sum(axis=1), abs=1e-3)
    assert np.corrcoef(state.means[0], newsvendor_mean(5, rates[0]))[0, 1] > 0.99
    outer = np.array([np.ones(200), rates[1] * np.exp(-4 * rates[1]), rates[2] ** 2 * np.exp(-13 * rates[2])])
    outer /= 3 * outer.sum(axis=1, keepdims=True)
    assert infos.estimate[-1] == pytest.approx((outer * state.means).sum(), abs=1e-3)
    assert infos.effective_instances[-1] == pytest.approx(1 / (outer**2).sum(), rel=1e-3)


def test_a_collapsed_posterior_is_reported():
    method = opt.TwoLayerSampling(NEWSVENDOR, RATES, key=0, decision=5.0, instances=2, replications=1, move=False)
    with pytest.warns(suq.SuqWarning, match="about 1 of its particles"):
        method.step(0, method.init(0), {"demand": [1000.0]})


def test_bad_input():
    with pytest.raises(suq.SuqError, match="DrawAndCost"):
        opt.TwoLayerSampling(NEWSVENDOR.__call__, RATES, key=0)
    with pytest.raises(suq.SuqError, match="nothing for the data to update"):
        opt.BayesianSGD(NEWSVENDOR, {"demand": suq.Fixed(1.0)}, key=0, bounds=(0, 1))
    for submodel, message in [
        (suq.Instances([1.0, 2.0]), "no `log_prob`"),
        (suq.Bootstrap(sm.Empirical(), [1.5, 2.5, 7.0]), "'demand' is Empirical"),
        (sm.Gamma(), r"needs a prior: Posterior\(Gamma"),
    ]:
        with pytest.raises(suq.SuqError, match=message):
            opt.BayesianSGD(NEWSVENDOR, {"demand": submodel}, key=0, bounds=(0, 1))
    method = opt.BayesianSGD(NEWSVENDOR, RATES, key=0, bounds=(0, 20))
    with pytest.raises(suq.SuqError, match="rows of 'demand' are impossible"):
        method.step(0, method.init(), {"demand": [-1.0]})
