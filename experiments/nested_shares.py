"""The shares of a quantile, a tail mean, a ratio and a curve, against a brute-force run of every pair of instances."""

import functools

import jax
import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.rates import mean, print_table
from experiments.coverage_cells import outputs as models

LOSS = models.loss, functools.partial(models.loss_world, truth=None)
TAIL = 1 - models.LEVEL


def quantile(runs):
    return np.quantile(runs, models.LEVEL, axis=1)


def tail_mean(runs):
    count = round(TAIL * runs.shape[1])
    return np.partition(runs, -count, axis=1)[:, -count:].mean(axis=1)


def curve_of_two(key, m):
    return models.curve(key, m | {"level": m["growth"]})


def two_of_curve(rng):
    submodels = models.curve_world(rng)[0]
    return {name: submodels[name] for name in ("growth", "decay")}, None


CASES = {
    "99% quantile": (*LOSS, models.QUANTILE, quantile, 20_000),
    "tail mean": (*LOSS, models.TAIL_MEAN, tail_mean, 20_000),
    "ratio": (
        models.cases,
        models.cases_world,
        suq.Ratio("cost", "cases"),
        lambda runs: runs["cost"].mean(axis=1) / runs["cases"].mean(axis=1),
        10_000,
    ),
    "curve": (curve_of_two, two_of_curve, None, lambda runs: runs.mean(axis=1), 200),
}
"""The simulator, its data, the statistic, the same by NumPy, and the nested run's replications."""


@functools.cache
def nested_row(simulator, first, second):
    def run(key, one, other):
        return simulator(key, {first: one, second: other})

    return jax.jit(jax.vmap(jax.vmap(run, (0, None, None)), (None, None, 0)))


def nested_shares(simulator, draws, statistic, replications):
    """Two-way analysis of variance of the full table, which common random numbers leave nearly free of noise."""
    first, second = (each.instances for each in draws.values())
    keys = jax.random.split(jax.random.key(0), replications)
    row = nested_row(simulator, *draws)
    instances = [jax.tree.map(lambda leaf, i=i: leaf[i], first) for i in range(len(jax.tree.leaves(first)[0]))]
    table = np.array([statistic(jax.device_get(row(keys, one, second))) for one in instances], float)
    main_effects = np.array([table.mean(axis=other).var(axis=0).sum() for other in (1, 0)])
    return main_effects / table.var(axis=(0, 1)).sum()


def main(quick: bool) -> pd.DataFrame:
    """Shares are among the submodels and their interaction, without the noise."""
    rng = np.random.default_rng(0)
    records = []
    for name in ["curve"] if quick else CASES:
        simulator, world, statistic, by_numpy, inner = CASES[name]
        for trial in range(1 if quick else 8):
            draws = {source: submodel.draw(trial, 64) for source, submodel in world(rng)[0].items()}
            exact = nested_shares(simulator, draws, by_numpy, inner)
            given = {n: suq.Instances(d.instances, estimate=d.estimate, kind=d.kind) for n, d in draws.items()}
            for replications in (128,) if quick else (128, 1024):
                result = suq.quantify(simulator, given, key=trial, replications=replications, progress=False)
                result = result if statistic is None else result.derive(statistic=statistic)
                variances = result.attribution()["variance"].drop("noise")
                ours = (variances / variances.sum()).to_numpy()[:2]
                records.append((name, replications, exact[0], ours[0], np.abs(ours - exact).max()))
    figures = pd.DataFrame(records, columns=["statistic", "replications", "nested", "ours", "worst"])
    rows = [
        (*labels, f"{cell['nested'].mean():.3f}", f"{cell['ours'].mean():.3f}", mean(cell["worst"], 3))
        for labels, cell in figures.groupby(["statistic", "replications"], sort=False)
    ]
    header = ["Of", "Replications", "First source: nested", "Ours", "Worst error in a share"]
    print_table("Means over the data sets", header, rows)
    return figures
