"""How many runs common random numbers save: the errors of the shares and of the width, on a queue with four inputs."""

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.rates import mean, print_table
from suq_jax import submodels as sm

CUSTOMERS = 100
INPUTS = {
    "gap": (sm.Exponential(), sm.ExponentialDistribution(0.5)),
    "service": (sm.Gamma(), sm.GammaDistribution(2.0, 0.4)),
    "setup": (sm.LogNormal(), sm.LogNormalDistribution(-1.2, 0.7)),
    "paperwork": (sm.Weibull(), sm.WeibullDistribution(1.2, 0.3)),
}
DESIGNS = {"independent, 32": (False, 32), "default, 32": (None, 32), "default, 8": (None, 8), "default, 2": (None, 2)}
REFERENCE_REPLICATIONS = 256


def mean_wait(key, models):
    keys = jax.random.split(key, len(INPUTS))
    gap, *work = (models[name].sample(own, (CUSTOMERS,)) for name, own in zip(INPUTS, keys, strict=True))
    return jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), wait), 0.0, sum(work) - gap)[1].mean()


def shares_and_width(result):
    """The shares are among the submodels, since that of the noise depends on the replications."""
    variances = result.attribution()["variance"].drop("noise")
    return (variances / variances.sum()).to_numpy(), result.interval().width


def errors(observations, rng):
    """Against many more replications of the same instances and design, so what is left is the error from noise.

    The key decides the first replications too, so each study's own are a small part of the reference's.
    """
    submodels = {name: suq.Bootstrap(learner, law.sample(rng, observations)) for name, (learner, law) in INPUTS.items()}
    options = {"key": int(rng.integers(2**32)), "progress": False}
    reference = suq.quantify(mean_wait, submodels, replications=REFERENCE_REPLICATIONS, common_numbers=True, **options)
    true_shares, true_width = shares_and_width(reference)
    for design, (common_numbers, replications) in DESIGNS.items():
        result = suq.quantify(mean_wait, submodels, replications=replications, common_numbers=common_numbers, **options)
        shares, width = shares_and_width(result)
        deviation, true_deviation = (
            each.attribution()["variance"].drop("noise").sum() ** 0.5 for each in (result, reference)
        )
        figures = np.abs(shares - true_shares).max(), abs(deviation / true_deviation - 1), abs(width / true_width - 1)
        yield observations, design, *figures


def main(quick: bool) -> pd.DataFrame:
    rng = np.random.default_rng(0)
    trials = 4 if quick else 40
    records = [row for size in ([5000] if quick else [500, 5000]) for _ in range(trials) for row in errors(size, rng)]
    figures = pd.DataFrame(records, columns=["observations", "design", "share", "deviation", "width"])
    rows = [
        (*labels, *(mean(cell[column], 3) for column in ("share", "deviation", "width")))
        for labels, cell in figures.groupby(["observations", "design"], sort=False)
    ]
    header = ["Observations", "Streams, replications", "Worst share", "Submodels' standard deviation", "Width"]
    print_table(f"Mean absolute errors over {trials} data sets; the last two are relative", header, rows)
    return figures
