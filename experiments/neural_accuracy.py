"""What the neural submodels recover from data, and whether their instances spread as their errors do."""

import numpy as np
from scipy import signal, stats

import suq_jax as suq
from experiments.common.rates import print_table
from experiments.common.routing_rule import routing_decisions
from suq_jax import submodels as sm
from suq_jax.pytree import take

ROWS, DRAWS, CAPACITY = 1000, 40_000, 2000
POINTS = np.array([-1.0, 1.0])


def curve(x):
    return np.sin(2 * x) + 0.3 * x**2


def noisy_curve(rng, rows, spread=lambda x: 0.3):
    x = rng.uniform(-2, 2, rows)
    return x, curve(x) + spread(x) * rng.normal(size=rows)


def widening(x):
    return 0.5 + 0.2 * x


def two_modes(rng):
    return np.where(rng.random(ROWS) < 0.3, rng.normal(-2, 0.5, ROWS), rng.normal(2, 0.8, ROWS))


def autoregression(rng):
    return signal.lfilter([1], [1, -0.7], rng.normal(size=ROWS + 100))[100:]


def mode_figures(law, rng):
    values = law.sample(rng, DRAWS)
    return [np.mean(values < 0), values[values < 0].mean(), values.mean()]


def conditional_figures(law, rng):
    values = law.sample(rng, (DRAWS, 2), given=POINTS)
    return [*values.mean(axis=0), *values.std(axis=0)]


def series_figures(law, rng):
    paths = law.sample(rng, (100, DRAWS // 100))
    return [np.corrcoef(paths[:, 1:].ravel(), paths[:, :-1].ravel())[0, 1], paths.mean(), paths.std()]


def true_mode_figures():
    modes = [(0.3, stats.norm(-2, 0.5)), (0.7, stats.norm(2, 0.8))]
    below = sum(share * mode.cdf(0) for share, mode in modes)
    lower = sum(share * mode.expect(ub=0) for share, mode in modes) / below
    return {"P(Y < 0)": below, "mean below 0": lower, "mean": 0.8}


def recovery(quick):
    """The spread of the estimates over data sets, beside that of the instances of one data set."""
    data_sets, instances = 2 if quick else 25, 3
    at_points = {f"mean at {x:g}": curve(x) for x in POINTS} | {f"spread at {x:g}": widening(x) for x in POINTS}
    cases = [
        (sm.VAE(), two_modes, mode_figures, true_mode_figures()),
        (sm.ConditionalVAE(), lambda rng: noisy_curve(rng, ROWS, widening), conditional_figures, at_points),
        (sm.LSTM(), autoregression, series_figures, {"lag-one correlation": 0.7, "mean": 0, "spread": 0.51**-0.5}),
    ]
    rng, rows = np.random.default_rng(0), []
    for learner, observe, figures, truth in cases[:1] if quick else cases:
        estimates, variances = [], []
        for key in range(data_sets):
            draws = suq.Bootstrap(learner, observe(rng)).draw(key, instances)
            estimates.append(figures(draws.estimate, rng))
            variances.append(np.var([figures(take(draws.instances, i), rng) for i in range(instances)], axis=0, ddof=1))
        spreads = np.std(estimates, axis=0, ddof=1), np.mean(variances, axis=0) ** 0.5
        columns = [truth.values(), np.mean(estimates, axis=0), *spreads]
        for name, *numbers in zip(truth, *columns, strict=True):
            rows.append([type(learner).__name__, name, *(f"{number:.3f}" for number in numbers)])
    header = ["Learner", "Figure", "True", "Mean estimate", "Spread of estimates", "Spread of instances"]
    print_table(f"Generative models on {data_sets} data sets of {ROWS} rows", header, rows)


def paradigms(learner):
    yield "Bootstrap", lambda data: suq.Bootstrap(learner(), data, capacity=CAPACITY)
    for layers in ("all", "last"):
        yield (
            f'Posterior, "{layers}"',
            lambda data, layers=layers: suq.Posterior(learner(variational=layers), data, capacity=CAPACITY),
        )


def networks(data_sets=4, instances=32):
    rng, rows = np.random.default_rng(1), []
    features, labels = routing_decisions(rng, 5000)
    for size in (200, 2000):
        samples = [routing_decisions(rng, size) for _ in range(data_sets)]
        for name, submodel in paradigms(sm.MLPClassifier):
            found = []
            for key, data in enumerate(samples):
                draws = submodel(data).draw(key, instances)
                each = [take(draws.instances, i)(features) == labels for i in range(instances)]
                reported = draws.diagnostics.get("oob_accuracy") or draws.diagnostics["held_out_accuracy"]
                found.append([np.mean(draws.estimate(features) == labels), np.mean(each), reported])
            rows.append([size, name, *(f"{mean:.3f}" for mean in np.mean(found, axis=0))])
    header = ["Rows", "Submodel", "Estimate", "Instances", "Reported"]
    print_table(f"Accuracy of MLPClassifier on new routing decisions, over {data_sets} data sets", header, rows)

    grid, rows = np.linspace(-1.8, 1.8, 50), []
    for size in (200, 2000):
        samples = [noisy_curve(rng, size) for _ in range(data_sets)]
        for name, submodel in paradigms(sm.MLPRegressor):
            found = []
            for key, data in enumerate(samples):
                draws = submodel(data).draw(key, instances)
                each = [take(draws.instances, i)(grid) for i in range(instances)]
                squared, variance = (draws.estimate(grid) - curve(grid)) ** 2, np.var(each, axis=0, ddof=1)
                found.append([squared, variance, squared < 1.645**2 * variance])
            squared, variance, covered = np.mean(found, axis=(0, 2))
            rows.append([size, name, f"{squared**0.5:.3f}", f"{variance**0.5:.3f}", f"{covered:.2f}"])
    header = ["Rows", "Submodel", "Error of the estimate", "Spread of instances", "Within the 90% band"]
    print_table(f"MLPRegressor on a curve with noise 0.3: root mean squares over {data_sets} data sets", header, rows)


def main(quick: bool) -> None:
    recovery(quick)
    if not quick:
        networks()
