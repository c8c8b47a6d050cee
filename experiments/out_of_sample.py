"""The true cost of empirical, DRO, BRO and Bayesian-DRO newsvendor orders as the data grow.

Thousands of data sets are solved on a grid of orders, with quadrature in place of simulation, so that the table shows
the formulations and not an optimizer's noise. The last table solves one of those data sets with `minimize` too.
"""

import numpy as np
from scipy import stats

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.common.rates import print_table
from suq_jax import optimization as opt
from suq_jax import submodels as sm

ORDERS = np.linspace(0, 20, 161)
TRUTHS = {"Exponential": stats.expon(scale=5), "Lognormal": stats.lognorm(1.5, scale=5 * np.exp(-(1.5**2) / 2))}
PRIOR = 0.01
RISK = opt.CVaR(0.8)
MODEL_RADIUS = 0.05


def midpoints(count):
    return (np.arange(count) + 0.5) / count


def cost(orders, demands):
    return orders[:, None] - 3 * np.minimum(orders[:, None], demands[..., None, :])


def data_radius(size):
    """A ball of this radius gives an asymptotic 90% interval for a mean."""
    return float(stats.chi2.ppf(0.9, 1) / (2 * size))


def solve(data):
    """Each formulation's objective, of shape (data sets, orders)."""
    size = data.shape[1]
    rates = stats.gamma.ppf(midpoints(50), PRIOR + size) / (PRIOR + data.sum(axis=1))[:, None, None]
    means = problems.newsvendor_mean(ORDERS[:, None], rates)
    # Under exponential demand the worst case scales with the mean, so one table at rate 1 serves for all.
    scaled = np.append(0, np.geomspace(1e-3, 1e3, 600))
    table = opt.worst_case_mean(cost(scaled, stats.expon.ppf(midpoints(2000))), MODEL_RADIUS)
    return {
        "Empirical": np.array([cost(ORDERS, one).mean(axis=1) for one in data]),
        "DRO": np.array([opt.worst_case_mean(cost(ORDERS, one), data_radius(size)) for one in data]),
        "BRO, mean": opt.Mean()(means),
        "BRO, CVaR 0.8": RISK(means),
        "Bayesian-DRO": opt.Mean()(np.interp(ORDERS[:, None] * rates, scaled, table) / rates),
    }


def through_minimize(data):
    empirical = {"demand": suq.Bootstrap(sm.Empirical(), data)}
    posterior = problems.demand_posterior(data, PRIOR, PRIOR)
    settings = {
        "Empirical": (empirical, {"vary": ()}),
        "DRO": (empirical, {"vary": (), "radius": data_radius(len(data))}),
        "BRO, mean": (posterior, {}),
        "BRO, CVaR 0.8": (posterior, {"risk": RISK}),
        "Bayesian-DRO": (posterior, {"radius": MODEL_RADIUS}),
    }
    exact = solve(data[None])
    for name, (submodels, options) in settings.items():
        found = opt.minimize(problems.NEWSVENDOR, submodels, key=0, candidates=ORDERS, **options)
        on_grid = f"{ORDERS[exact[name].argmin()]:.2f}", f"{exact[name].min():.3f}"
        yield [name, *on_grid, f"{found.decision:.2f}", f"{found.value:.3f} ± {found.error:.3f}"]


def main(quick: bool) -> dict[tuple[str, int], dict]:
    """(truth, size) -> the `data` sets, each formulation's `orders` for them, and the `best` possible cost."""
    macros, sizes = (10, (5,)) if quick else (1000, (5, 20, 80, 320))
    rng = np.random.default_rng(0)
    figures = {}
    for name, truth in TRUTHS.items():
        true_costs = cost(ORDERS, truth.ppf(midpoints(20_000))).mean(axis=1)
        rows = []
        errors = []
        for size in sizes:
            data = truth.rvs((macros, size), random_state=rng)
            objectives = solve(data)
            orders = {formulation: ORDERS[objective.argmin(axis=1)] for formulation, objective in objectives.items()}
            figures[name, size] = {"data": data, "orders": orders, "best": true_costs.min()}
            costs = [true_costs[objective.argmin(axis=1)] for objective in objectives.values()]
            errors += [each.std() / macros**0.5 for each in costs]
            rows.append([size, *(f"{each.mean():.2f} / {opt.CVaR(0.95)(each):.2f}" for each in costs)])
        title = (
            f"{name} demand; the best possible is {true_costs.min():.2f}. Mean cost / mean of the worst 5%, over "
            f"{macros} data sets. The means' standard errors are at most {max(errors):.2f}."
        )
        print_table(title, ["Data", *objectives], rows)
    if not quick:
        header = ["Formulation", "Grid: order", "Grid: value", "minimize: order", "minimize: value"]
        print_table("One data set of 20", header, through_minimize(TRUTHS["Exponential"].rvs(20, random_state=rng)))
    return figures
