"""The weights that averaging over four families gives the true one, and what that does for a tail's interval."""

import numpy as np
import pandas as pd
from scipy import stats

import suq_jax as suq
from experiments.common.rates import print_table, rate
from suq_jax import submodels as sm

OBSERVATIONS = 500
TRUTHS = {
    "LogNormal, sigma 1": ("LogNormal", stats.lognorm(1.0, scale=20)),
    "LogNormal, sigma 0.5": ("LogNormal", stats.lognorm(0.5, scale=20)),
    "LogNormal, sigma 0.2": ("LogNormal", stats.lognorm(0.2, scale=20)),
    "Gamma, shape 3": ("Gamma", stats.gamma(3, scale=7)),
    "Weibull, shape 2": ("Weibull", stats.weibull_min(2, scale=20)),
    "Exponential": ("Exponential", stats.expon(scale=20)),
}


def covers(quantiles: np.ndarray, truth: float) -> bool:
    low, high = np.quantile(quantiles, [0.05, 0.95])
    return low <= truth <= high


def main(quick: bool) -> dict[str, dict]:
    """Truth -> the families' `weights` for each data set, and the 99th `percentiles` of its instances."""
    data_sets = 2 if quick else 100
    average = sm.FamilyAverage()
    names = [type(family).__name__ for family in average.families]
    weight_rows = []
    coverage_rows = []
    figures = {}
    for number, (label, (family, law)) in enumerate(list(TRUTHS.items())[: 1 if quick else None]):
        rng = np.random.default_rng(number)
        weights = []
        covered = []
        percentiles = []
        for key in range(data_sets):
            draws = suq.Posterior(average, law.rvs(OBSERVATIONS, random_state=rng)).draw(key, 250)
            weights.append([draws.diagnostics[f"weight_{name}"] for name in names])
            percentiles.append(draws.instances.quantile(0.99))
            # The candidates are draws from each family's own posterior.
            laws = [draws.instances, *draws.instances.candidates]
            covered.append([covers(each.quantile(0.99), law.ppf(0.99)) for each in laws])
        figures[label] = {"weights": pd.DataFrame(weights, columns=names), "percentiles": np.array(percentiles)}
        leads = np.argmax(weights, axis=1) == names.index(family)
        lowest = np.quantile(np.array(weights)[:, names.index(family)], 0.05)
        weight_rows.append([label, *(f"{w:.3f}" for w in np.mean(weights, axis=0)), rate(leads), f"{lowest:.3f}"])
        coverage_rows.append([label, *(f"{share:.2f}" for share in np.mean(covered, axis=0))])
    print_table(
        f"Mean weights over {data_sets} data sets of {OBSERVATIONS} observations",
        ["Truth", *names, "True family leads", "Its weight, 5th percentile"],
        weight_rows,
    )
    print_table("Coverage of the 99th percentile by a 90% interval", ["Truth", "Average", *names], coverage_rows)
    return figures
