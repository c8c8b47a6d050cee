"""The measure of `hard_selections`, on problems that its checks were not tuned on."""

import jax.numpy as jnp
import numpy as np
from scipy import stats

import suq_jax as suq
from experiments.hard_selections import Problem, against_a_constant, measure
from suq_jax import submodels as sm

STOCKS = np.array([5, 6, 7, 8])
FIRST_DEMANDS = np.random.default_rng(0).poisson(4, 5)
"""The same in every macro-replication, as the data that a user starts from are."""
CLASS_CHANCES = np.array([0.77, 0.2, 0.03])
CLASS_COSTS = np.array([0.0, 1.0, 30.0])
RARE_CLASS = "A rare and costly class"
PROBLEMS = {
    "Four stock levels, a Poisson posterior": Problem(
        lambda demand, _, candidate: (stock := jnp.asarray(STOCKS)[candidate]) + 12.0 * (demand > stock),
        tuple(STOCKS + 12 * stats.poisson.sf(STOCKS, 4)),
        sm.PoissonDistribution(4.0),
        suq.Posterior(sm.Poisson(), FIRST_DEMANDS),
        (6, 2, 2.0),
        replications=60,
        stages=40,
    ),
    "A Bernoulli failure": Problem(
        *against_a_constant(lambda fails, _: 25.0 * fails, 1, -0.5),
        sm.BernoulliDistribution(0.04),
        sm.Bernoulli(),
        ([0, 12.5], 0.5, 25),
        replications=100,
        stages=40,
    ),
    RARE_CLASS: Problem(
        *against_a_constant(lambda kind, _: jnp.asarray(CLASS_COSTS)[kind], CLASS_CHANCES @ CLASS_COSTS, -0.5),
        sm.CategoricalDistribution(CLASS_CHANCES),
        sm.Categorical(3),
        replications=100,
        stages=40,
    ),
    "A normal's tail": Problem(
        *against_a_constant(lambda demand, _: 10.0 * (demand > 13), 10 * stats.norm.sf(1.5), -0.25),
        sm.NormalDistribution(10.0, 2.0),
        sm.Normal(),
        replications=100,
    ),
}
PROCEDURES = ("SEIU-MCB", "SEIU", "KN")
QUICK = [("A normal's tail", "KN")]


def main(quick: bool) -> dict[tuple[str, str], dict[str, np.ndarray]]:
    """As in `hard_selections`."""
    cases = QUICK if quick else [(title, name) for title in PROBLEMS for name in PROCEDURES]
    return measure(PROBLEMS, 300, cases)
