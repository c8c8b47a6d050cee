"""Whether configurations should share their random streams, judged from a pilot.

Sharing shows the submodels' effects through noise, but leaves fewer distinct streams in which to meet a rare event.
"""

import math

import numpy as np
from jaxtyping import Float

from suq_jax.analysis.calibrated.rare import carrying_runs, count_events
from suq_jax.simulation.work import Outputs

FEWEST_SHARED_STREAMS = 64
"""Unless asked to, a design shares its streams only if this many distinct ones are left."""
FEWEST_EVENTS = 50
"""Shared streams would only see the same few events again in each configuration of a block."""
FEWEST_CARRYING_RUNS = 8
"""If fewer carry the noise's variance, they are such events, on top of ordinary noise."""
SMALL_NOISE = 0.25
"""Of the variance between configurations. Below it, sharing has little to gain."""
ELEMENTS_LOOKED_AT = 32


def sharing_helps(pilot: Outputs) -> bool:
    """From outputs of shape (cases, configurations, replications, ...). A KPI goes by its median state and element."""
    figures = [np.median([_figures(runs) for runs in _some_columns(values)], axis=0) for values in pilot.values()]
    events, carrying, noise_shares = np.transpose(figures)
    has_few_events = events.min() < FEWEST_EVENTS or carrying.min() < FEWEST_CARRYING_RUNS
    return bool(not has_few_events and noise_shares.max() >= SMALL_NOISE)


def _some_columns(values: np.ndarray) -> Float[np.ndarray, "columns configurations replications"]:
    by_element = values.reshape(*values.shape[:3], math.prod(values.shape[3:]))
    chosen = by_element[..., :: -(-by_element.shape[3] // ELEMENTS_LOOKED_AT)]
    return np.moveaxis(chosen, 3, 1).reshape(-1, *values.shape[1:3]).astype(float)


def _figures(runs: Float[np.ndarray, "configurations replications"]) -> tuple[float, float, float]:
    """The events, the runs that carry the noise, and its share of the means' variance."""
    squares = (runs - runs[:, :1] - (runs - runs[:, :1]).mean(axis=1, keepdims=True)) ** 2
    noise = squares.mean() / (runs.shape[1] - 1)
    share = noise / max(noise, runs.mean(axis=1).var()) if noise else 0.0
    return count_events(runs), carrying_runs(squares), share
