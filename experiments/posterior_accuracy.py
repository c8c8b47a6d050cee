"""Posteriors against closed forms: conjugate models, their evidences, and the exact Gaussian process."""

import math

import jax
import numpy as np
import pandas as pd
from numpyro import distributions as dist
from scipy import special, stats
from sklearn.gaussian_process import GaussianProcessRegressor, kernels

import suq_jax as suq
from experiments.common.rates import print_table
from suq_jax import submodels as sm
from suq_jax.core.pytree import take


def gamma_evidence(a: float, b: float, events: float, time: float) -> float:
    """The log of the integral of rate**events exp(-rate time) over a Gamma(a, b) prior."""
    return a * np.log(b) - special.gammaln(a) + special.gammaln(a + events) - (a + events) * np.log(b + time)


def conjugate_cases(rng: np.random.Generator) -> dict[str, tuple]:
    """Name -> learner, data, priors, the parameter's field, its posterior, and the log evidence."""
    gaps = rng.exponential(4.0, 30)
    counts = rng.poisson(3.0, (4, 1))
    values = rng.normal(52.0, 3.0, 10)
    variance = 1 / (1 / 5**2 + len(values) / 3**2)
    return {
        "Gamma-exponential": (
            sm.Exponential(),
            gaps,
            {"rate": dist.Gamma(5, 20)},
            "rate",
            stats.gamma(5 + len(gaps), scale=1 / (20 + gaps.sum())),
            gamma_evidence(5, 20, len(gaps), gaps.sum()),
        ),
        "Gamma-Poisson": (
            sm.PoissonArrivals([0, 1]),
            counts,
            {"rates": dist.Gamma(2, 1)},
            "rates",
            stats.gamma(2 + counts.sum(), scale=1 / (1 + len(counts))),
            gamma_evidence(2, 1, counts.sum(), len(counts)) - special.gammaln(counts + 1).sum(),
        ),
        "Normal": (
            sm.Normal(),
            values,
            {"mean": dist.Normal(50, 5), "std": 3},
            "mean",
            stats.norm(variance * (50 / 5**2 + values.sum() / 3**2), math.sqrt(variance)),
            stats.multivariate_normal(np.full(len(values), 50), 5**2 + 3**2 * np.eye(len(values))).logpdf(values),
        ),
    }


def conjugate_errors(count: int, methods: list[str]) -> pd.DataFrame:
    rows = {}
    for name, (learner, data, prior, field, law, evidence) in conjugate_cases(np.random.default_rng(0)).items():
        for method in methods:
            draws = suq.Posterior(learner, data, prior=prior, method=method).draw(0, count)
            drawn = getattr(draws.instances, field).ravel()
            found = draws.diagnostics.get("log_evidence")
            rows[name, method] = {
                "mean error": (drawn.mean() - law.mean()) / law.std(),
                "ratio": drawn.std() / law.std(),
                "distance": stats.kstest(drawn, law.cdf).statistic,
                "evidence error": np.nan if found is None else found - evidence,
            }
    return pd.DataFrame(rows).T


def process_errors(count: int, smoothnesses: list[float]) -> pd.DataFrame:
    rng = np.random.default_rng(1)
    x = rng.uniform(0, 5, (40, 2))
    grid = rng.uniform(-1, 6, (50, 2))
    y = np.sin(x[:, 0]) * x[:, 1] + 0.1 * rng.normal(size=40)
    known = {"lengthscales": [1.5, 3.0], "std": 2.0, "noise": 0.1, "mean": 0.0}
    rows = {}
    for smoothness in smoothnesses:
        kernel = 4.0 * kernels.Matern(known["lengthscales"], nu=smoothness)
        exact = GaussianProcessRegressor(kernel, alpha=0.01, optimizer=None).fit(x, y)
        mean, std = exact.predict(grid, return_std=True)
        draws = suq.Posterior(sm.GaussianProcess(smoothness), (x, y), prior=known).draw(0, count)
        paths = np.array([take(draws.instances, number)(grid) for number in range(count)])
        errors = (paths.mean(axis=0) - mean) / std
        ratios = paths.std(axis=0) / std
        rows[smoothness] = {
            "estimate error": np.abs(jax.device_get(draws.estimate(grid)) - mean).max(),
            "mean error": np.abs(errors).max(),
            "least ratio": ratios.min(),
            "greatest ratio": ratios.max(),
        }
    return pd.DataFrame(rows).T


def main(quick: bool) -> dict[str, int | pd.DataFrame]:
    """The number of `instances`, and the errors of the `conjugate` models and of the Gaussian `process`."""
    count = 50 if quick else 4000
    conjugate = conjugate_errors(count, ["exact"] if quick else ["exact", "importance", "nuts", "svi"])
    print_table(
        f"{count} instances. Independent draws have standard errors {count**-0.5:.3f} and {(2 * count) ** -0.5:.3f}.",
        ["Model", "Method", "Error of the mean, in sd", "Ratio of sd", "KS distance", "Error of the log evidence"],
        (
            [*case, f"{error:+.3f}", f"{ratio:.3f}", f"{ks:.3f}", "" if np.isnan(evidence) else f"{evidence:+.4f}"]
            for case, error, ratio, ks, evidence in conjugate.itertuples()
        ),
    )
    process = process_errors(count, [2.5] if quick else [0.5, 1.5, 2.5, math.inf])
    print_table(
        f"{count} functions against scikit-learn's posterior, at 50 points",
        ["Smoothness", "Estimate's largest error", "Largest error of the mean, in sd", "Ratio of sd"],
        (
            [smoothness, f"{estimate:.4f}", f"{error:.3f}", f"{least:.3f} to {greatest:.3f}"]
            for smoothness, estimate, error, least, greatest in process.itertuples()
        ),
    )
    return {"instances": count, "conjugate": conjugate, "process": process}
