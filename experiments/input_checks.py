"""How often the checks of fit and independence warn: of families that are right, and of those that are not."""

import time
import warnings

import numpy as np
from numpyro import distributions as dist
from scipy import signal, stats

import suq_jax as suq
from experiments.common.rates import print_table
from suq_jax import submodels as sm

SIZES = (20, 100, 1000)


def drawn(learner, law, change=lambda values: values):
    return lambda rng, rows: suq.Bootstrap(learner, change(law.rvs(rows, random_state=rng)))


def series(rng, rows, correlation):
    """Standard normal values that follow an AR(1) process."""
    noise = rng.normal(size=rows) * np.append(1, np.full(rows - 1, np.sqrt(1 - correlation**2)))
    return signal.lfilter([1], [1, -correlation], noise)


def censored(learner, law):
    def make(rng, rows):
        values = law.rvs(rows, random_state=rng)
        limits = rng.exponential(1.5 * law.mean(), rows) * np.exp(series(rng, rows, 0.9) / 2)  # as waits in a queue
        return suq.Bootstrap(learner, (np.minimum(values, limits), values > limits))

    return make


def conditional(rng, rows):
    x = rng.normal(size=(rows, 2))
    spread = rows > SIZES[0]  # Resamples of fewer rows can be fitted exactly.
    values = rng.lognormal(x[:, 0], np.exp(0.3 * spread * x[:, 1]))
    return suq.Bootstrap(sm.Conditional(sm.LogNormal(), spread=spread), (x, values))


def copula(rng, rows):
    law = sm.CopulaDistribution((sm.LogNormalDistribution(0.0, 0.5), sm.NormalDistribution(5.0, 1.0)), 0.7)
    return suq.Bootstrap(sm.GaussianCopula((sm.LogNormal(), sm.Normal())), law.sample(rng, rows))


def by_day(rng, rows):
    day = np.arange(rows) * 10 // rows
    return suq.Bootstrap(sm.Normal(), rng.normal(size=10)[day] / 2 + rng.normal(size=rows), scheme=sm.Clusters(day))


def far_prior(rng, rows):
    return suq.Posterior(sm.Exponential(), rng.exponential(4.0, rows), prior={"rate": dist.Gamma(50, 20)})


def correlated(correlation, scheme=None):
    return lambda rng, rows: suq.Bootstrap(sm.Normal(), series(rng, rows, correlation), scheme=scheme)


RIGHT = {
    "Normal": drawn(sm.Normal(), stats.norm(10)),
    "Exponential, in whole numbers": drawn(sm.Exponential(), stats.expon(scale=3), np.round),
    "Gamma": drawn(sm.Gamma(), stats.gamma(0.6)),
    "LogNormal": drawn(sm.LogNormal(), stats.lognorm(1.5)),
    "Weibull, half censored": censored(sm.Weibull(), stats.weibull_min(1.5)),
    "Poisson": drawn(sm.Poisson(), stats.poisson(4)),
    "NegativeBinomial": drawn(sm.NegativeBinomial(), stats.nbinom(3, 0.2)),
    "NegativeBinomial, of Poisson counts": drawn(sm.NegativeBinomial(), stats.poisson(10)),
    "Bernoulli": drawn(sm.Bernoulli(), stats.bernoulli(0.4)),
    "Beta": drawn(sm.Beta(), stats.beta(8, 2)),
    "Triangular": drawn(sm.Triangular(), stats.triang(0.2)),
    "Conditional LogNormal": conditional,
    "Copula": copula,
    "PoissonArrivals": lambda rng, rows: suq.Bootstrap(sm.PoissonArrivals([0, 1, 2]), rng.poisson(40, (rows, 2))),
    "Normal, in ten clusters": by_day,
    "Normal AR(1) at 0.8, in blocks": correlated(0.8, sm.MovingBlocks(10)),
    "Exponential, under a far prior": far_prior,
}
WRONG = {
    "Exponential for Normal(10, 1)": drawn(sm.Exponential(), stats.norm(10)),
    "Exponential for Gamma, shape 2": drawn(sm.Exponential(), stats.gamma(2)),
    "The same, half censored": censored(sm.Exponential(), stats.gamma(2)),
    "Gamma for LogNormal, sigma 1": drawn(sm.Gamma(), stats.lognorm(1)),
    "Normal for Gamma, shape 2": drawn(sm.Normal(), stats.gamma(2)),
    "Poisson for counts of twice the variance": drawn(sm.Poisson(), stats.nbinom(10, 0.5)),
    "Single rows of an AR(1) at 0.5": correlated(0.5),
    "Gamma for LogNormal, sigma 0.2: too close to matter": drawn(sm.Gamma(), stats.lognorm(0.2)),
}


def warns(submodel, key) -> bool:
    with warnings.catch_warnings(record=True, action="always", category=suq.SuqWarning) as caught:
        submodel.draw(key, 2)
    return any("check=False" in str(warning.message) for warning in caught)


def seconds_added(rows: int) -> float:
    """The CPU time that the checks add to the drawing of one Gamma input, at the least of several tries."""
    values = np.random.default_rng(0).gamma(3.0, size=rows)

    def seconds(check):
        began = time.process_time()
        suq.Bootstrap(sm.Gamma(), values, check=check).draw(0, 2)
        return time.process_time() - began

    return min(seconds(True) for _ in range(20)) - min(seconds(False) for _ in range(20))


def main(quick: bool) -> dict[str, dict[str, np.ndarray]]:
    """For the "right" and the "wrong" cases, by name: whether each data set warned, of shape (sizes, data sets)."""
    sizes = SIZES[1:2] if quick else SIZES
    figures = {}
    for kind, cases, data_sets in (("right", RIGHT, 200), ("wrong", WRONG, 100)):
        keys = range(25 if quick else data_sets)
        figures[kind] = {}
        for number, (name, make) in enumerate(list(cases.items())[: 2 if quick else None]):
            rng = np.random.default_rng([number, kind == "right"])
            figures[kind][name] = np.array([[warns(make(rng, rows), key) for key in keys] for rows in sizes])
        print_table(
            f"Warnings in {len(keys)} data sets, where the model is {kind}",
            ["Case", *(f"{rows:,} rows" for rows in sizes)],
            [[name, *map(str, warned.sum(axis=1))] for name, warned in figures[kind].items()],
        )
    if not quick:
        print(", ".join(f"{1000 * seconds_added(rows):.1f} ms added for {rows:,} rows" for rows in (200, 20_000)))
    return figures
