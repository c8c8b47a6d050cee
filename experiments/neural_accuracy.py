"""What the neural submodels recover from data, and whether their instances spread as their errors do."""

import numpy as np
import pandas as pd
from scipy import signal, stats

import suq_jax as suq
from experiments.common.rates import print_table
from experiments.common.routing_rule import routing_decisions
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

ROWS = 1000
DRAWS = 40_000
CAPACITY = 2000
NETWORK_DATA_SETS = 4
INSTANCES = 32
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
    data_sets = 2 if quick else 25
    instances = 3
    at_points = {f"mean at {x:g}": curve(x) for x in POINTS} | {f"spread at {x:g}": widening(x) for x in POINTS}
    cases = [
        (sm.VAE(steps=100) if quick else sm.VAE(), two_modes, mode_figures, true_mode_figures()),
        (sm.ConditionalVAE(), lambda rng: noisy_curve(rng, ROWS, widening), conditional_figures, at_points),
        (sm.LSTM(), autoregression, series_figures, {"lag-one correlation": 0.7, "mean": 0, "spread": 0.51**-0.5}),
    ]
    rng = np.random.default_rng(0)
    rows = []
    for learner, observe, figures, truth in cases[:1] if quick else cases:
        estimates = []
        variances = []
        for key in range(data_sets):
            draws = suq.Bootstrap(learner, observe(rng)).draw(key, instances)
            estimates.append(figures(draws.estimate, rng))
            variances.append(np.var([figures(take(draws.instances, i), rng) for i in range(instances)], axis=0, ddof=1))
        spreads = np.std(estimates, axis=0, ddof=1), np.mean(variances, axis=0) ** 0.5
        columns = [truth.values(), np.mean(estimates, axis=0), *spreads]
        for name, *numbers in zip(truth, *columns, strict=True):
            rows.append([type(learner).__name__, name, *numbers])
    header = ["Learner", "Figure", "True", "Mean estimate", "Spread of estimates", "Spread of instances"]
    print_table(f"Generative models on {data_sets} data sets of {ROWS} rows", header, rows, digits=3)
    return pd.DataFrame(rows, columns=header).set_index(header[:2])


def compare_paradigms(title, columns, learner, observe, measure):
    """A table of `measure(draws of each data set)`, under the bootstrap, the default posterior and each guide."""
    paradigms = {
        "Bootstrap": (suq.Bootstrap, learner()),
        "Posterior": (suq.Posterior, learner()),
        'Posterior, "all"': (suq.Posterior, learner(variational="all")),
        'Posterior, "last"': (suq.Posterior, learner(variational="last")),
    }
    rng = np.random.default_rng(1)
    rows = []
    for size in (200, CAPACITY):
        samples = [observe(rng, size) for _ in range(NETWORK_DATA_SETS)]
        for name, (submodel, model) in paradigms.items():
            fits = [submodel(model, data, capacity=CAPACITY).draw(key, INSTANCES) for key, data in enumerate(samples)]
            rows.append([size, name, *measure(fits)])
    header = ["Rows", "Submodel", *columns]
    print_table(f"{title}, over {NETWORK_DATA_SETS} data sets", header, rows, digits=3)
    return pd.DataFrame(rows, columns=header).set_index(header[:2])


def predictions(fits, x):
    """Those of the estimates `(data sets, x)`, and of the instances `(data sets, instances, x)`."""
    each = [[take(draws.instances, index)(x) for index in range(INSTANCES)] for draws in fits]
    return np.array([draws.estimate(x) for draws in fits]), np.array(each)


def accuracies(fits):
    features, labels = routing_decisions(np.random.default_rng(2), 5000)
    estimates, instances = predictions(fits, features)
    reported = [draws.diagnostics.get("oob_accuracy") or draws.diagnostics["held_out_accuracy"] for draws in fits]
    return np.mean(estimates == labels), np.mean(instances == labels), np.mean(reported)


def curve_errors(fits):
    grid = np.linspace(-1.8, 1.8, 50)
    estimates, instances = predictions(fits, grid)
    squared = (estimates - curve(grid)) ** 2
    variance = instances.var(axis=1, ddof=1)
    return squared.mean() ** 0.5, variance.mean() ** 0.5, np.mean(squared < stats.norm.ppf(0.95) ** 2 * variance)


def main(quick: bool) -> dict[str, pd.DataFrame]:
    """The tables that it prints."""
    tables = {"generative": recovery(quick)}
    if quick:
        return tables
    title = "Accuracy of MLPClassifier on new routing decisions"
    columns = ["Estimate", "Instances", "Reported"]
    tables["classifier"] = compare_paradigms(title, columns, sm.MLPClassifier, routing_decisions, accuracies)
    title = "MLPRegressor on a curve with noise 0.3"
    columns = ["RMS error", "RMS spread", "In the 90% band"]
    tables["regressor"] = compare_paradigms(title, columns, sm.MLPRegressor, noisy_curve, curve_errors)
    return tables
