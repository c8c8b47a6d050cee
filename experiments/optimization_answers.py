"""Every optimization method on a small problem, beside that problem's reference answer."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
import optax
from scipy import stats

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.common.decision_problems import DEMANDS, NEWSVENDOR
from experiments.common.rates import print_table, rate
from suq_jax import optimization as opt
from suq_jax import submodels as sm


def average(values):
    return f"{np.mean(values):.4f} ± {np.std(values) / np.size(values) ** 0.5:.4f}"


def listed(values):
    return ", ".join(f"{value:.4f}" for value in np.ravel(values))


def fixed_data():
    def found(simulator, submodels, bounds=(0, 20), **options):
        solution = opt.minimize(simulator, submodels, key=0, bounds=bounds, **options)
        return f"{solution.decision:.3f}; {solution.value:.3f} ± {solution.error:.3f} ({solution.stopped})"

    def squared_error(key, models, decision):
        return (decision - models["law"].sample(key)) ** 2

    empirical = {"demand": suq.Bootstrap(sm.Empirical(), DEMANDS)}
    posterior = problems.demand_posterior()
    process = {"demand": opt.DirichletProcess(sm.ExponentialDistribution(0.2), DEMANDS, concentration=5)}
    laws = {"law": suq.Instances(sm.NormalDistribution(np.array([0.0, 2.0]), np.array([1.0, 2.0])))}
    large = {"instances": 2048, "replications": 128}
    yield "Empirical", "8; -7", found(NEWSVENDOR, empirical, vary=())
    yield "DRO, finite set", "1.75; 4.0625", found(squared_error, laws, (-2, 4), risk=opt.Worst())
    yield "DRO, KL radius 0.1", "5; -4.1505", found(NEWSVENDOR, empirical, vary=(), radius=0.1)
    answers = "5.8062; -4.6598", "4.2640; -3.9536", "3.8667; -3.1726", "3.4054; -2.7866"
    for risk, answer in zip((opt.Mean(), opt.MeanVariance(0.5), opt.VaR(0.9), opt.CVaR(0.9)), answers, strict=True):
        yield f"BRO, {risk}", answer, found(NEWSVENDOR, posterior, risk=risk, **large)
    options = {"risk": opt.CVaR(0.9), "method": "gp", "instances": 64, "replications": 4096}
    yield "The same by a Gaussian process", answers[-1], found(NEWSVENDOR, posterior, **options)
    yield "Bayesian-DRO, radius 0.1", "3.5387; -2.4472", found(NEWSVENDOR, posterior, radius=0.1, **large)
    yield "Dirichlet process", "6.6088; -5.5565", found(NEWSVENDOR, process, **large)


def risk_gradients():
    rates = stats.gamma.ppf((np.arange(20_000) + 0.5) / 20_000, 10) / 50
    risks = opt.Mean(), opt.MeanVariance(0.5), opt.VaR(0.9), opt.CVaR(0.9)
    slopes = [jax.grad(lambda x, risk=risk: risk(x + 3 * jnp.expm1(-rates * x) / rates))(4.0) for risk in risks]
    yield "Those four risks' gradients at 4", "-0.3896, -0.0989, 0.0372, 0.1733", listed(slopes)
    rng = np.random.default_rng(0)
    for (count, size), answer in {(100, 20): "0.30", (200, 200): "0.18"}.items():
        demands = rng.exponential(50 / rng.gamma(10, size=(200, count, 1)), (200, count, size))
        slope = jax.grad(lambda x, drawn: opt.CVaR(0.9)(NEWSVENDOR.cost({"demand": drawn}, x).mean(axis=1)))
        yield f"Plain nested CVaR gradient, {count} x {size}", answer, average(jax.vmap(slope, (None, 0))(4.0, demands))


def closed_forms():
    risks, gains = opt.knowledge_gradient(np.zeros((2, 2)), np.eye(4).reshape(2, 2, 2, 2), key=0, risk=opt.CVaR(0.5))
    designs = problems.TWO_STREAM_DESIGNS
    options = {"data_budget": 10, "simulation_budget": 30, "drop_rate": 0.5}
    streams = {"gradients": {"x": designs[:, 1], "y": designs[:, 2]}, "covariances": {"x": 1, "y": 1}}
    best = opt.optimal_allocation(designs[:, 0], designs[:, 3] ** 2, costs={"x": 1, "y": 2}, **streams, **options)
    return {
        "expected risk": risks[0],
        "knowledge gradient": gains[0, 0],
        "drop rates": [opt.best_drop_rate(1, ratio) for ratio in (0.1, 1, 2)],
        "allocation": [*best.observations.values(), *best.replications],
        "rate": best.rate,
    }


def closed_form_rows(figures):
    found = f"{figures['expected risk']:.4f}; {figures['knowledge gradient']:.4f}"
    yield "Expected risk; knowledge gradient", "0.5642; 0.2095", found
    yield "Best drop rates", "0.5775, 0.1693, 0.0761", listed(figures["drop rates"])
    found = f"{listed(figures['allocation'])}; {figures['rate']:.5f}"
    yield "Optimal allocation; its rate", "3.2785, 3.3608, 6.8427, 11.0535, 12.1038; 0.33744", found


def streaming_descent():
    response = opt.DrawAndCost(
        draw=lambda key, models, decision: {"y": models["y"].sample(key, given=decision)},
        cost=lambda inputs, decision: (decision - 2) ** 2 + inputs["y"] ** 2,
        dependent="y",
    )
    quantiles = stats.norm.ppf((np.arange(512) + 0.5) / 512)
    steps = optax.sgd(lambda step: 0.5 / (step + 10))

    class NoScore(problems.Response):
        def log_prob(self, value, given):
            return super().log_prob(value, jax.lax.stop_gradient(given))

    def descent(simulator, slopes, model=problems.Response, **options):
        priors = {"y": suq.Instances(model(slopes))}
        return opt.BayesianSGD(simulator, priors, key=0, bounds=(0.2, 3), optimizer=steps, **options)

    one = descent(response, 1 + 0.5 * quantiles, start=1.0, replications=50)
    gradients = problems.repeat(lambda key: one.step(key, one.init(), {})[1].gradient, 2000)
    yield "Bayesian SGD: mean gradient", "0.5", average(gradients)

    def final_decisions(method, truth):
        def stage(state, key):
            data_key, step_key = jax.random.split(key)
            return method.step(step_key, state, {"y": truth(state.decision).sample(data_key, (1,))})[0], None

        ends = problems.repeat(lambda key: jax.lax.scan(stage, method.init(), jax.random.split(key, 5000))[0], 40)
        return f"{average(ends.decision)}, deviation {ends.decision.std():.3f}"

    def moving(decision):
        return sm.NormalDistribution(decision, 1.0)

    yield "After 5,000 stages", "1, deviation 0.03", final_decisions(descent(response, quantiles), moving)
    yield "The same without the score", "2", final_decisions(descent(response, quantiles, NoScore), moving)
    priors = {"y": suq.Instances(sm.NormalDistribution(quantiles, np.ones(512)))}
    fixed = opt.DrawAndCost(lambda key, models: {"y": models["y"].sample(key)}, lambda drawn, x: (x - drawn["y"]) ** 2)
    method = opt.BayesianSGD(fixed, priors, key=0, bounds=(0.2, 3), optimizer=steps)
    yield "With data free of the decision", "1", final_decisions(method, lambda _: moving(1.0))


def selection():
    designs = problems.THREE_DESIGNS
    observe = problems.normal_data(10)
    options = {"candidates": designs, "drop_rate": 0.5, "common_numbers": False, "max_stages": 200}
    estimator = opt.MovingAverage(problems.linear_simulator, {"x": problems.UNIT_NORMAL}, **options)
    constants = {"output_scale": 1, "data_scale": {"x": 1}, "lipschitz": problems.slope_bounds(designs)}

    def after_100(method):
        def run(key):
            keys = jax.random.split(key, (100, 2))
            return jax.lax.scan(lambda s, k: (method.step(k[0], s, observe(k[1]))[0], None), method.init(), keys)[0]

        return run

    means = problems.repeat(lambda key: after_100(estimator)(key).latest.estimates.means, 2000)
    yield "100 Var(a gap) at stage 100", "0.5227", average(100 * (means[:, 1] - means[:, 0] - 0.5) ** 2)
    ties = opt.MovingAverage(
        problems.linear_simulator, estimator.submodels, **options | {"candidates": designs * [0, 1, 1]}
    )
    for name, build, width, stages in (
        ("SEIU", lambda base: opt.SEIU(base, **constants), "0.3888", "44"),
        ("SEIU-MCB", lambda base: opt.SEIUMCB(base, warmup=2, skewness=0), "0.3373", "24"),
    ):
        widths = problems.repeat(lambda key, build=build: after_100(build(ties))(key).plan.widths[0, 1], 100)
        yield f"{name}: band at stage 100", width, f"{np.median(widths):.4f}"
        runs = problems.repeat(lambda key, build=build: build(estimator).run(key, observe), 1000)
        yield (
            f"{name}: stages; correct",
            f"about {stages}; over 0.99",
            f"{runs.stages.mean():.1f}; {rate(runs.index == 0)}",
        )

    square = opt.DrawAndCost(lambda key, models: {"x": models["x"].sample(key)}, lambda drawn, _: drawn["x"] ** 2)
    for gradient in ("likelihood_ratio", "regression", "pathwise"):
        one = opt.MovingAverage(
            square, {"x": sm.Exponential()}, candidates=[0], gradient=gradient, replications=4096, max_stages=1
        )
        slopes = problems.repeat(
            lambda key, one=one: one.step(key, one.init(), {"x": [1.0, 3.0]})[1].gradients["x"], 100
        )
        yield f"Input gradient, {gradient}", "8", average(slopes)

    slippage = {"candidates": np.array([[0.0, 0, 1]] + [[0.5, 0, 1]] * 4), "delta": 0.5, "common_numbers": False}
    models = {"x": sm.NormalDistribution(0.0, 1.0)}
    slippage["max_replications"] = 500
    runs = problems.repeat(lambda key: opt.kn(problems.linear_simulator, models, key=key, **slippage), 4000)
    yield "KN: correct; replications", "0.968; 163", f"{rate(runs.index == 0)}; {runs.replications.sum(1).mean():.1f}"

    runs = problems.repeat(problems.sequential_allocation(problems.TWO_STREAM_DESIGNS, 1000), 20)
    counts = [runs.trace["observations of x"][:, -1], runs.trace["observations of y"][:, -1], *runs.replications.T]
    shares = np.array(counts) / 1000
    found = f"{listed(shares.mean(axis=1))}; deviations up to {stats.variation(shares, axis=1).max():.0%}"
    yield "Sequential allocation over 1,000 stages", "the optimal one", found


def online_quantification():
    method = opt.TwoLayerSampling(NEWSVENDOR, problems.demand_posterior(), key=0, decision=5.0)

    def last_interval(key):
        keys = jax.random.split(key, 6)
        data = np.array([[2.0], [6.0], [4.0], [9.0], [4.0]])
        infos = jax.lax.scan(
            lambda s, x: method.step(x[0], s, {"demand": x[1]}), method.init(keys[0]), (keys[1:], data)
        )[1]
        return infos.low[-1], infos.high[-1]

    low, high = problems.repeat(last_interval, 30)
    found = f"{average(low)}, {average(high)}; deviations {low.std():.2f}, {high.std():.2f}"
    yield "Two-layer sampling: 5% and 95%", "-6.1967, -2.8907; about 0.1", found


def main(quick: bool) -> dict[str, float | list[float]]:
    """The figures that need no simulator, which are all that quick mode prints."""
    figures = closed_forms()
    rows = closed_form_rows(figures)
    if not quick:
        rows = itertools.chain(
            fixed_data(), risk_gradients(), rows, streaming_descent(), selection(), online_quantification()
        )
    print_table(
        "Where two figures stand together, a decision comes before its value", ["Method", "Answer", "Found"], rows
    )
    return figures
