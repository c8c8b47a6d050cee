"""Errors of the attribution methods, and coverage of the bounds, where the true shares are known."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.rates import print_table, rate

NAMES = ["a", "b", "c", "d"]
SLOPES = np.array([3.0, 2.0, 1.0, 0.0])
SIZES = {"instances": 64, "stacks": 8, "replications": 10}
SHAPLEY_SIZES = {"instances": 2048, "stacks": 8, "replications": 4}
ISHIGAMI = np.array([0.313905, 0.442411, 0.0, 0.0, 0.243684, 0.0])


def additive(key, m):
    return jnp.stack([m[name] for name in NAMES]) @ SLOPES + 3 * jax.random.normal(key)


def product(key, m):
    return m["a"] * m["b"] + jax.random.normal(key)


def ishigami(key, m):
    return jnp.sin(m["a"]) * (1 + 0.1 * m["c"] ** 4) + 7 * jnp.sin(m["b"]) ** 2


def uneven_noise(key, m):
    return m["a"] + m["b"] / 2 + 3 * jnp.exp(0.7 * m["c"]) * jax.random.normal(key)


def draws(simulator, rng, count):
    x = rng.uniform(-np.pi, np.pi, (4, count)) if simulator is ishigami else rng.normal(size=(4, count))
    return x, dict(zip(NAMES, map(suq.Instances, x), strict=True))


def true_variances(simulator, x):
    """By source, interaction and noise: over the instances `x`, or over their distribution if that is None."""
    if simulator is additive:
        return np.append(SLOPES**2 * (1 if x is None else x.var(axis=1, ddof=1)), [0, 0.9])
    if x is None:
        return np.array([0, 0, 0, 0, 1, 0.1]) if simulator is product else ISHIGAMI
    # Both have the form f g + h, whose main effects are var(f) mean(g)^2 and var(g) mean(f)^2.
    f, g = x[:2] if simulator is product else (np.sin(x[0]), 1 + 0.1 * x[2] ** 4)
    first = f.var(ddof=1) * g.mean() ** 2
    second = g.var(ddof=1) * f.mean() ** 2
    both = f.var(ddof=1) * g.var(ddof=1)
    if simulator is product:
        return np.array([first, second, 0, 0, both, 0.1])
    return np.array([first, (7 * np.sin(x[1]) ** 2).var(ddof=1), second, 0, both, 0])


def true_shapley_shares(simulator):
    """An interaction of two sources goes half to each."""
    if simulator is product:
        noise = 1 / SHAPLEY_SIZES["replications"]
        return np.array([0.5, 0.5, 0, 0, noise]) / (1 + noise)
    return np.append(ISHIGAMI[:4] + ISHIGAMI[4] * np.array([0.5, 0, 0.5, 0]), 0)


def judged(table, population, drawn):
    covered = ((table["low"] <= population) & (population <= table["high"]))[population > 0]
    return {
        "shares": table["share"].to_numpy(),
        "worst": np.abs(table["share"] - drawn).max(),
        "covered": covered.mean(),
    }


def first_order(simulator, trials, trees):
    rng = np.random.default_rng(0)
    population = true_variances(simulator, None)
    for trial in range(max(trials.values())):
        x, submodels = draws(simulator, rng, SIZES["instances"])
        result = suq.quantify(simulator, submodels, key=trial, progress=False, **SIZES)
        drawn = true_variances(simulator, x)
        for method in (method for method in trials if trial < trials[method]):
            table = result.attribution(method=method, trees=trees)
            yield {"method": method} | judged(table, population / population.sum(), drawn / drawn.sum())


def shapley(simulator, trials):
    rng = np.random.default_rng(1)
    truth = true_shapley_shares(simulator)
    for trial in range(trials):
        submodels = draws(simulator, rng, SHAPLEY_SIZES["instances"])[1]
        result = suq.quantify(simulator, submodels, key=trial, shapley=True, progress=False, **SHAPLEY_SIZES)
        yield {"method": "shapley"} | judged(result.attribution(method="shapley"), truth, truth)


def false_interactions(simulator, common_numbers, trials):
    """At the default sizes, whether the interaction's lower bound is above zero."""
    rng = np.random.default_rng(2)
    options = {"common_numbers": common_numbers, "progress": False}
    results = (suq.quantify(simulator, draws(simulator, rng, 64)[1], key=trial, **options) for trial in range(trials))
    return [result.attribution()["low"]["interaction"] > 0 for result in results]


def main(quick: bool) -> pd.DataFrame:
    trials = {"components": 3, "tree": 1, "bagged": 1} if quick else {"components": 200, "tree": 50, "bagged": 10}
    records = []
    for simulator in (additive, product, ishigami):
        rows = [*first_order(simulator, trials, trees=2 if quick else 50)]
        if simulator is not additive:
            rows += shapley(simulator, 1 if quick else 30)
        records += [{"model": simulator.__name__} | row for row in rows]
    figures = pd.DataFrame(records)
    table = [
        (
            *labels,
            ", ".join(f"{share:.3f}" for share in np.mean(cell["shares"].tolist(), axis=0)),
            f"{cell['worst'].mean():.3f}, {cell['worst'].max():.3f}",
            "" if labels[1] == "tree" else f"{cell['covered'].mean():.0%}",
        )
        for labels, cell in figures.groupby(["model", "method"], sort=False)
    ]
    header = [
        "Model",
        "Method",
        "Mean shares: a, b, c, d, (interaction,) noise",
        "Worst error: mean, largest",
        "Bounds cover",
    ]
    print_table("d is inert", header, table)
    count = 1 if quick else 400
    false = (
        [simulator.__name__, *(rate(false_interactions(simulator, shared, count)) for shared in (None, False))]
        for simulator in (additive, uneven_noise)
    )
    print_table(f"False interactions in {count} studies", ["Model", "Default", "Independent streams"], false)
    return figures
