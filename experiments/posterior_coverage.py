"""How often the default priors' 90% credible intervals hold the truth, from few observations and from many."""

import warnings
from typing import Any

import numpy as np

import suq_jax as suq
from experiments.common.rates import print_table
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

INSTANCES = 250
DURATIONS = sm.CopulaDistribution((sm.GammaDistribution(5.0, 0.9), sm.GammaDistribution(4.0, 1.0)), 0.7)


def complete(learner: Any, law: Any) -> tuple:
    return learner, law.sample, lambda each: each.mean, law.mean, {}


def censored(learner: Any, law: Any) -> tuple:
    def observe(rng: np.random.Generator, size: int) -> Any:
        values, limits = law.sample(rng, size), rng.exponential(2 * law.mean, size)
        return np.minimum(values, limits), values > limits

    return learner, observe, lambda each: each.mean, law.mean, {}


def contacts(rng: np.random.Generator, size: int) -> Any:
    (patience, handle), offered = DURATIONS.sample(rng, size).T, rng.exponential(5.0, size)
    return sm.contact_durations(np.minimum(patience, offered), handle, patience > offered)


def curve(rng: np.random.Generator, size: int) -> Any:
    x = rng.uniform(0, 6, size)
    return x, np.sin(x) + 0.2 * rng.normal(size=size)


def at_two(functions: Any) -> np.ndarray:
    return np.array([take(functions, number)(2.0) for number in range(INSTANCES)])


CASES: dict[str, tuple] = {
    "Exponential, mean": complete(sm.Exponential(), sm.ExponentialDistribution(0.25)),
    "Gamma, mean": complete(sm.Gamma(), sm.GammaDistribution(2.0, 5.0)),
    "LogNormal, mean": complete(sm.LogNormal(), sm.LogNormalDistribution(1.0, 0.8)),
    "Weibull, censored, mean": censored(sm.Weibull(), sm.WeibullDistribution(1.5, 3.0)),
    "Copula, censored, importance, correlation": (
        sm.GaussianCopula((sm.Gamma(), sm.Gamma())),
        contacts,
        lambda each: each.correlation,
        DURATIONS.correlation,
        {"method": "importance"},
    ),
    "Gaussian process, map, f(2)": (sm.GaussianProcess(features=256), curve, at_two, np.sin(2), {"method": "map"}),
}


def coverage(case: tuple, size: int, data_sets: int) -> str:
    """With the number of data sets that gave a warning, which count like the others."""
    model, observe, quantity, truth, options = case
    rng, covered, warned = np.random.default_rng(size), [], 0
    for key in range(data_sets):
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always", suq.SuqWarning)
            draws = suq.Posterior(model, observe(rng, size), **options).draw(key, INSTANCES)
        low, high = np.quantile(quantity(draws.instances), [0.05, 0.95])
        covered.append(low <= truth <= high)
        warned += bool(caught)
    return f"{np.mean(covered):.3f}" + (f" ({warned} warned)" if warned else "")


def main(quick: bool) -> None:
    data_sets, sizes = (2, [20]) if quick else (200, [20, 100])
    cases = dict(list(CASES.items())[:2]) if quick else CASES
    print_table(
        f"Coverage at a nominal 0.9 over {data_sets} data sets (standard error {(0.09 / data_sets) ** 0.5:.3f})",
        ["Model and quantity", *(f"{size} rows" for size in sizes)],
        ([name, *(coverage(case, size, data_sets) for size in sizes)] for name, case in cases.items()),
    )
