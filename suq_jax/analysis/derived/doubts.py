"""Designs in which the guess at each configuration's quantile is too poor for the runs to correct."""

from typing import Literal

import numpy as np
import scipy.special

from suq_jax.analysis.derived.thresholds import ByRun, has_noise, true_means
from suq_jax.analysis.runs import Runs

NEAR_BOUND = 2.0
"""A quantile is near a floor or a cap if the odds of a run there are within this factor of those that put it there."""
PLAUSIBLE = (0.05, 0.95)
"""The part of the configurations that is searched for that."""
FEWEST_RUNS_OF_INSTANCE = 64
QUARTILES = (0.25, 0.75)


def doubt_of_instances(runs: Runs, values: ByRun, level: float) -> str | None:
    """A guess from few runs follows their own noise, and so lies too near the middle."""
    if QUARTILES[0] <= level <= QUARTILES[1]:
        return None
    instances = max((len(np.unique(column)) for column in runs.design[0].T), default=0)
    if len(values) >= FEWEST_RUNS_OF_INSTANCE * instances or not has_noise(runs, values).any():
        return None
    return (
        f"each instance has {len(values) / instances:.3g} runs, and with under {FEWEST_RUNS_OF_INSTANCE} the tail "
        "comes out too short. Raise `replications` or `stacks`."
    )


def doubt_of_bound(runs: Runs, values: ByRun, level: float, bound: Literal["floor", "cap"]) -> str | None:
    """A quantile stops at a bound, which no change of location and scale does."""
    share = 1 - level if bound == "cap" else level
    is_at_bound = values == (values.max(axis=0) if bound == "cap" else values.min(axis=0))
    fewest, most = scipy.special.expit(scipy.special.logit(share) + np.log([1 / NEAR_BOUND, NEAR_BOUND]))
    # By Markov's inequality, the other columns cannot have enough runs there.
    could_be_near = (is_at_bound.mean(axis=0) > PLAUSIBLE[0] * fewest) & has_noise(runs, values)
    if not runs.sources or not could_be_near.any():
        return None
    low, high = np.quantile(true_means(runs, is_at_bound.astype(float)), PLAUSIBLE, axis=0)
    if not (could_be_near & (high > fewest) & (low < most)).any():
        return None
    return (
        f"the KPI has a {bound}, which its quantile may reach under some submodels and not under others. Choose a "
        f"level further from it, or study the probability of a run at the {bound}."
    )
