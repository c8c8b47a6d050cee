"""The fewest experts for the contact center, with a limit on the CVaR, over instances, of the mean wait."""

import numpy as np

import suq_jax as suq
from experiments.common.rates import print_table
from suq_jax import optimization as opt

STAFFINGS = np.array([(4, 4, 5), (4, 5, 5), (5, 5, 5), (5, 5, 6), (5, 6, 6), (6, 6, 6)])
LIMIT = 30.0
RISK = opt.CVaR(0.9)
SECONDS_PER_EXPERT = 15.0
"""The mean wait that the comparison would accept to save one expert."""


def main(quick: bool) -> dict[str, opt.Solution | opt.Comparison]:
    """The `robust` solution and, except in quick mode, the `plug-in` and `true` ones and the `comparison`."""
    example = suq.examples.contact_center(surrogate="logistic" if quick else "tree", days=2)
    submodels = example.fit(0)

    def simulator(key, models, decision):
        wait = 60 * example.simulator(key, models, decision)
        experts = decision.sum()
        return {"experts": experts, "wait": wait, "cost": wait + SECONDS_PER_EXPERT * experts}

    common = {"key": 0, "candidates": STAFFINGS[[0, -1]] if quick else STAFFINGS}
    sizes = {"instances": 8, "replications": 2} if quick else {"instances": 256, "replications": 16}
    robust = opt.minimize(
        simulator, submodels, kpi="experts", constraint=opt.Constraint("wait", LIMIT, RISK), **common, **sizes
    )
    print(f"Fitted to two days. The limit is {LIMIT:g} seconds.\n\n{robust}")
    if quick:
        return {"robust": robust}

    plain = {"kpi": "experts", "constraint": opt.Constraint("wait", LIMIT), "replications": 2048} | common
    plug_in = opt.minimize(simulator, submodels, vary=(), **plain)
    truth = opt.minimize(simulator, {name: suq.Fixed(model) for name, model in example.truth.items()}, **plain)
    columns = []
    for solution in (robust, plug_in, truth):
        label = solution.constraints.index[0]
        waits = zip(solution.trace[label], solution.trace[f"{label}: error"], strict=True)
        columns.append([*(f"{wait:.1f} ± {error:.1f}" for wait, error in waits), solution.value])
    rows = zip([*STAFFINGS.sum(axis=1), "Chosen"], *columns, strict=True)
    print_table(
        "The first group's mean wait in seconds", ["Experts", "CVaR 0.9", "Point estimates", "True system"], rows
    )

    comparison = opt.compare(simulator, submodels, kpi="cost", stacks=4, replications=16, **common)
    print(f"\nWith an expert worth {SECONDS_PER_EXPERT:g} seconds of mean wait:\n\n{comparison}")
    print(f"\n{comparison.attribution().round(3)}")
    return {"robust": robust, "plug-in": plug_in, "true": truth, "comparison": comparison}
