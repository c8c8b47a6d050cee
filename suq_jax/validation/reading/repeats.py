"""Replications that are none: copies of each other, or of the observation.

Counts and rare events tie all the time, so a copy is declared only where chance cannot explain the ties.
"""

import numpy as np
import pandas as pd
from jaxtyping import Float

from suq_jax.core.errors import warn
from suq_jax.core.formatting import listing
from suq_jax.io.repeats import numbers_runs, repeated_runs

COINCIDENCE = 1e-7
"""Anything less probable than this is not put down to chance."""
_FAR = 20
"""How many times the range of the other replications one must lie beyond them."""
_SAMPLE_EPOCHS = 100
_FEWEST_EPOCHS = 8


def is_copy(one: Float[np.ndarray, " epochs"], other: Float[np.ndarray, " epochs"]) -> bool:
    """Whether they are equal, and not merely because they hardly vary."""
    present = one[~np.isnan(one)]
    counts = np.unique(present, return_counts=True)[1]
    return np.array_equal(one, other, equal_nan=True) and len(present) - counts.max(initial=0) >= min(len(one) / 2, 10)


def without_repeated_rows(simulated: object, epoch_levels: int) -> object:
    """A long table in which each numbered replication of an epoch appears once."""
    if not isinstance(simulated, pd.DataFrame | pd.Series) or simulated.index.is_unique:
        return simulated
    levels = simulated.index.nlevels
    frame = pd.DataFrame(simulated)
    runs = pd.concat([frame.index.to_frame(index=False), frame.reset_index(drop=True)], axis=1, ignore_index=True)
    numbering = [*range(epoch_levels, levels), *(levels + at for at, name in enumerate(frame) if numbers_runs(name))]
    again = repeated_runs(runs, [*range(min(epoch_levels, levels))], [*numbering])
    if again.any():
        warn(f"{again.sum():,} simulated rows repeat an earlier row, with its epoch and number. They are left out.")
    return simulated[~again]


def without_repeated_values(
    simulated: Float[np.ndarray, "epochs kpis replications"],
) -> Float[np.ndarray, "epochs kpis replications"]:
    """Where every replication of an epoch is there two or more times over, keep it once."""
    if simulated.shape[2] < 4:
        return simulated
    # One number for each replication, which is equal only where all its KPIs are.
    weights = np.sqrt(np.arange(2, simulated.shape[1] + 2))[:, None]
    is_absent = np.isnan(simulated)
    with np.errstate(over="ignore", invalid="ignore"):
        marks = np.where(is_absent.all(axis=1), np.nan, (np.where(is_absent, np.pi, simulated) * weights).sum(axis=1))
    ordered = np.sort(marks, axis=1)
    sizes = np.isfinite(ordered).sum(axis=1)
    changes = ordered[:, 1:] > ordered[:, :-1]
    copies = np.gcd(np.gcd.reduce(changes * np.arange(1, marks.shape[1]), axis=1), sizes)
    # Each change of value falls on an even place with a chance of about a half.
    evidence = changes.sum(axis=1)
    enough = -np.log2(COINCIDENCE)
    common = np.gcd.reduce(copies[evidence > 0]) if evidence.sum() > enough else 1
    copies = np.where(evidence > 1.5 * enough, copies, np.where(sizes % common == 0, common, 1))
    if (copies <= 1).all():
        return simulated
    warn(
        f"In {(copies > 1).sum():,} epochs every replication appears {copies.max()} times over, as when rows are "
        "listed again or seeds are reused. Each is counted once."
    )
    place = np.argsort(np.argsort(marks, axis=1, kind="stable"), axis=1)
    return _compacted(simulated, (place % copies[:, None] == 0) & ~np.isnan(marks))


def without_the_observation(
    observed: Float[np.ndarray, "epochs kpis"],
    simulated: Float[np.ndarray, "epochs kpis replications"],
    kpis: tuple[str, ...],
) -> Float[np.ndarray, "epochs kpis replications"]:
    """Leave out a replication that is the observation in every epoch."""
    is_compared = ~np.isnan(observed)[..., None] & ~np.isnan(simulated)
    equal = simulated == observed[..., None]
    is_same = (equal == is_compared).all(axis=(0, 1)) & is_compared.any(axis=(0, 1))
    if simulated.shape[2] == 1:
        if same := [kpi for at, kpi in enumerate(kpis) if is_copy(observed[:, at], simulated[:, at, 0])]:
            warn(f"The only replication of {listing(same)} is the observation itself, which no test can fault.")
        return simulated
    if is_same.sum() != 1:
        return simulated
    ties = equal[..., ~is_same].sum(axis=2)
    others = is_compared[..., ~is_same].sum(axis=2)
    overall = (ties.sum(axis=0) + 1) / (others.sum(axis=0) + 2)
    surprise = -np.log((ties + overall) / (others + 1)).sum(axis=0, where=is_compared[..., is_same][..., 0])
    if surprise.max() < np.log(simulated.shape[2] / COINCIDENCE):
        return simulated
    warn(f"Replication {is_same.argmax()}, counting from 0, equals the observation in every epoch. It is left out.")
    return simulated[..., ~is_same]


def warn_of_distant_replication(
    simulated: Float[np.ndarray, "epochs kpis replications"], kpis: tuple[str, ...]
) -> None:
    """In an array, a column of years or identifiers has no name to give it away."""
    for index, kpi in enumerate(kpis):
        values = simulated[:_SAMPLE_EPOCHS, index]
        values = values[np.isfinite(values).all(axis=1)]
        if len(values) < _FEWEST_EPOCHS or values.shape[1] < 3:
            continue
        offsets = np.median(abs(values - np.median(values, axis=1, keepdims=True)), axis=0)
        farthest = offsets.argmax()
        others = np.delete(values, farthest, axis=1)
        spread = np.ptp(others, axis=1)
        if np.mean((spread > 0) & (abs(values[:, farthest] - others.mean(axis=1)) > _FAR * spread)) > 3 / 4:
            warn(
                f"Replication {farthest} of {kpi}, counting from 0, lies far from all the others in most epochs. "
                "If that column holds something else, leave it out."
            )


def _compacted(simulated: np.ndarray, kept: np.ndarray) -> np.ndarray:
    """The replications that are `kept` in each epoch, moved to the front."""
    order = np.argsort(~kept, axis=1, kind="stable")[:, : kept.sum(axis=1).max()]
    return np.take_along_axis(np.where(kept[:, None], simulated, np.nan), order[:, None], axis=2)
