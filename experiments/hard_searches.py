"""Searches that a pathwise gradient or fixed particles get wrong, against their exact optima."""

import jax
import jax.numpy as jnp
import numpy as np
from scipy import stats

import suq_jax as suq
from experiments.common.rates import print_table
from suq_jax import optimization as opt
from suq_jax import submodels as sm

DEMAND = sm.NormalDistribution(10.0, 2.0)
KNOWN = {"z": suq.Fixed(DEMAND)}
STAGES = 2000

MEAN_DEMAND = 10
ORDER_COST = 64
SHORTAGE_COST = 9
PERIODS = 220
WARM_UP = 20
POLICY_BOUNDS = (np.array([-10, 20]), np.array([19, 119]))
"""Of (s, S). Holding a unit for a period costs 1."""


def late_order(key, models, decision):
    is_late = models["z"].sample(key) > decision
    return {"cost": (decision - 10) ** 2 / 4 + 8 * is_late, "size": decision, "late": is_late}


def late_order_cost(decision):
    return (decision - 10) ** 2 / 4 + 8 * stats.norm.sf(decision, 10, 2)


def inventory(key, models, decision):
    """The mean cost of a period, when stock at or below s is at once brought up to S."""

    def period(stock, demand):
        is_low = stock <= decision[0]
        left = jnp.where(is_low, decision[1], stock) - demand
        return left, ORDER_COST * is_low + jnp.maximum(left, -SHORTAGE_COST * left)

    cumulative = stats.poisson.cdf(np.arange(4 * MEAN_DEMAND), MEAN_DEMAND)
    demand_key, stock_key = jax.random.split(key)
    demands = (jax.random.uniform(demand_key, (PERIODS, 1)) > cumulative).sum(axis=1)
    # A first stock anywhere in its range, or every run would be at the same point of its cycle.
    first = decision[1] - (jax.random.uniform(stock_key) * (decision[1] - decision[0])).astype(int)
    return jax.lax.scan(period, first, demands)[1][WARM_UP:].mean()


def inventory_cost(low, high):
    """The long-run cost by renewal theory."""
    demands = np.arange(200)
    chances = stats.poisson.pmf(demands, MEAN_DEMAND)
    visits = np.zeros(high - low)
    for used in range(len(visits)):
        visits[used] = ((used == 0) + chances[1 : used + 1] @ visits[:used][::-1]) / (1 - chances[0])
    left = high - np.arange(len(visits))[:, None] - demands
    return (ORDER_COST + visits @ np.maximum(left, -SHORTAGE_COST * left) @ chances) / visits.sum()


def streamed(simulator, prior, truth, seeds, **options):
    """The last decisions of BayesianSGD, on one datum a stage."""
    method = opt.BayesianSGD(simulator, {"z": suq.Instances(prior)}, key=0, **options)

    def run(key):
        def stage(state, key):
            data_key, step_key = jax.random.split(key)
            return method.step(step_key, state, {"z": truth.sample(data_key)[None]})[0], None

        return jax.lax.scan(stage, method.init(), jax.random.split(key, STAGES))[0].decision

    return np.asarray(jax.jit(lambda keys: jax.lax.map(run, keys))(jax.random.split(jax.random.key(0), seeds)))


def main(quick: bool) -> dict[str, np.ndarray]:
    """By problem, how far each seed's true cost lies above the best, as a share; and two further figures."""
    seeds = 1 if quick else 20
    rng = np.random.default_rng(0)
    excess = {}
    least = late_order_cost(np.linspace(10, 14, 4001)).min()
    found = [opt.minimize(late_order, KNOWN, key=seed, bounds=(0, 20), kpi="cost").decision for seed in range(seeds)]
    excess["A jump, minimize"] = late_order_cost(np.array(found)) / least - 1
    prior = sm.NormalDistribution(rng.normal(8, 3, 1024), np.full(1024, 2.0))
    excess["A jump, BayesianSGD"] = (
        late_order_cost(streamed(late_order, prior, DEMAND, seeds, bounds=(0, 20), kpi="cost")) / least - 1
    )

    options = {"bounds": (0, 20), "kpi": "size", "constraint": opt.Constraint("late", 0.1)}
    sizes = np.array([opt.minimize(late_order, KNOWN, key=seed, **options).decision for seed in range(seeds)])
    excess["A chance constraint, minimize"] = sizes / stats.norm.isf(0.1, 10, 2) - 1

    def squares(key, models, decision):
        return ((decision - models["z"].sample(key)) ** 2).sum()

    prior = sm.NormalDistribution(rng.normal(size=(1024, 6)), np.ones((1024, 6)))
    found = streamed(
        squares, prior, sm.NormalDistribution(np.ones(6), 1.0), seeds, bounds=(np.full(6, -5), np.full(6, 5))
    )
    excess["Six unknown means, BayesianSGD"] = ((found - 1) ** 2).sum(axis=1) / 6

    low, high = POLICY_BOUNDS
    policies = [(s, up_to) for s in range(low[0], high[0] + 1) for up_to in range(low[1], high[1] + 1)]
    least = min(inventory_cost(*policy) for policy in policies)
    options = {"bounds": POLICY_BOUNDS, "integer": True, "replications": 128}
    solutions = [opt.minimize(inventory, {}, key=seed, **options) for seed in range(seeds)]
    excess["(s, S), minimize"] = np.array([inventory_cost(*one.decision) for one in solutions]) / least - 1
    shares = np.array([one.trace["runs"].iloc[-1] + 128 for one in solutions]) / (128 * len(policies))

    rows = [[name, f"{100 * values.mean():.2f}%", f"{100 * values.max():.2f}%"] for name, values in excess.items()]
    print_table(f"True cost above the best, over {seeds} seeds", ["Problem", "Mean", "Worst"], rows)
    chances = stats.norm.sf(sizes, 10, 2)
    print(f"\nThe chance of a late order, limited to 0.1, is {chances.min():.4f} to {chances.max():.4f}.")
    print(
        f"The best (s, S) costs {least:.3f}. The search made at most {100 * shares.max():.1f}% of enumeration's runs."
    )
    return excess | {"chances": chances, "share of enumeration": shares, "best (s, S)": np.array(least)}
