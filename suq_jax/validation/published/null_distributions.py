"""The published statistics with their resampled distributions under an aligned twin."""

import dataclasses
import functools
import numbers
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from suq_jax.core.errors import SuqError, check_choice, check_count, check_probability
from suq_jax.core.keys import KeyLike, as_key, numpy_generator, stream
from suq_jax.validation.joint_ranks import Pool, make_pool
from suq_jax.validation.published import copulas
from suq_jax.validation.published.bootstrap import bootstrap_copula, bootstrap_marginals
from suq_jax.validation.published.marginals import MARGINALS, marginal_statistics
from suq_jax.validation.published.stepdown import tail_count
from suq_jax.validation.reading.history import read_history
from suq_jax.validation.reading.seeds import warn_of_shared_seeds
from suq_jax.validation.resampling import chunk_size, exchanges, in_chunks, picked, random_picks

RESAMPLINGS = ("exchange", "bootstrap")
MOST_POINTS = 2**17
"""Under exchange, the simulated copula rests on at most this many points, which keeps T2 affordable."""


@dataclasses.dataclass(frozen=True, eq=False)
class NullDistribution:
    """A statistic (one per KPI for "ks" and "ad") and its values on resamples of an aligned twin."""

    statistic: Any
    resampled: np.ndarray
    """(resamples,) or (resamples, kpis)"""

    @property
    def p_value(self) -> Any:
        """Not adjusted for testing several KPIs: `romano_wolf` does that."""
        return (1 + (self.resampled >= self.statistic).sum(0)) / (1 + len(self.resampled))

    def critical_value(self, alpha: float = 0.05) -> Any:
        """The value that the statistic must exceed for a p-value of at most `alpha`."""
        allowed = tail_count(check_probability("alpha", alpha), len(self.resampled))
        return np.sort(self.resampled, axis=0)[-allowed]


def null_distribution(
    observed: Any,
    simulated: Any,
    *,
    key: KeyLike,
    statistic: str,
    resamples: int = 9999,
    resampling: str = "exchange",
    bandwidth: float | None = None,
    epoch: str | Sequence[str] | None = None,
) -> NullDistribution:
    """One statistic of He, Rhodes-Leader and Song (2024), and its distribution if the twin is aligned.

    `statistic` is "ks" or "ad", for each KPI on the interpolated transform, or a copula statistic:

    - "t1": the sum over epochs of the squared difference between the observed and simulated empirical copulas;
    - "t2": the same for their Kendall functions;
    - "t3": the squared distance under the kernel exp(-|x - y|^2 / (2 d h^2)), with h = `bandwidth`, by default
      n ** (-1 / (d + 4)) / sqrt(12).

    `resampling="bootstrap"` is the paper's procedure to the letter, and costs time in proportion to the number of
    replications. `"exchange"` lets a random one of each epoch's r + 1 values play the observation. It holds the
    simulated copula fixed and builds it from all r + 1, breaks ties at random, and is exact.
    """
    check_choice("statistic", statistic, MARGINALS + copulas.STATISTICS)
    check_options(statistic, resampling, bandwidth)
    resamples, key = check_count("resamples", resamples), as_key(key)
    history = read_history(observed, simulated, epoch)
    history.warn_of_missing()
    warn_of_shared_seeds(history)
    pool = make_pool(history, numpy_generator(stream(key, "ties")))
    for kpi in np.array(history.kpis)[~pool.observed.any(0)]:
        raise SuqError(f"{kpi} has no observations.")
    if statistic in MARGINALS:
        return marginal_distribution(pool, key, statistic, resamples, resampling)
    if len(history.kpis) < 2 or not pool.observed.all(1).any():
        raise SuqError("A copula statistic needs at least two KPIs, and an epoch in which all are observed.")
    return copula_distribution(pool, key, statistic, resamples, resampling, bandwidth)


def check_options(statistic: str, resampling: str, bandwidth: float | None) -> None:
    check_choice("resampling", resampling, RESAMPLINGS)
    if bandwidth is None:
        return
    if statistic != "t3":
        raise SuqError(f'`bandwidth` belongs to the kernel statistic "t3", not to {statistic!r}.')
    if not isinstance(bandwidth, numbers.Real) or not 0 < float(bandwidth) < np.inf:
        raise SuqError(f"`bandwidth` must be a positive number, not {bandwidth!r}.")


def marginal_distribution(
    pool: Pool, key: jax.Array, statistic: str, resamples: int, resampling: str
) -> NullDistribution:
    key = stream(key, "marginals")
    if resampling == "bootstrap":
        values = bootstrap_marginals(pool, key, statistic, resamples)
    else:
        members, picks = jax.device_put(pool.interpolated), exchanges(numpy_generator(key), pool.sizes)
        size = chunk_size(resamples + 1, 4 * pool.observed.size)
        values = in_chunks(lambda numbers: exchange_marginals(members, picks(numbers), statistic), resamples + 1, size)
    return NullDistribution(values[0].astype(float), values[1:].astype(float))


def copula_distribution(
    pool: Pool, key: jax.Array, statistic: str, resamples: int, resampling: str, bandwidth: float | None
) -> NullDistribution:
    """Uses the epochs in which every KPI is observed."""
    key, complete = stream(key, "copula"), pool.observed.all(1)
    pool = pool if complete.all() else pool.select(complete)
    if resampling == "bootstrap":
        values = bootstrap_copula(pool, key, statistic, resamples, bandwidth)
    else:
        setting, twin = pooled_twin(pool, key, statistic, bandwidth)
        generator, members = numpy_generator(key), jax.device_put(pool.interpolated)
        picks = exchanges(generator, pool.sizes)
        subsample = random_picks(generator, np.full_like(pool.sizes, twin.shape[-1]))

        def program(numbers: np.ndarray) -> jax.Array:
            drawn = subsample(numbers) if statistic == "t3" else None
            return exchange_copula(setting, twin, members, picks(numbers), drawn)

        size = chunk_size(resamples + 1, copulas.values_each(setting, *pool.observed.shape))
        values = in_chunks(program, resamples + 1, size)
    return NullDistribution(float(values[0]), values[1:].astype(float))


def pooled_twin(
    pool: Pool, key: jax.Array, statistic: str, bandwidth: float | None
) -> tuple[copulas.Setting, jax.Array]:
    """The simulated copula from every member of the pool. With the observation left out, no test is exact."""
    epochs, members = np.nonzero(pool.filled)
    if len(epochs) > MOST_POINTS:
        chosen = numpy_generator(stream(key, "thinning")).choice(len(epochs), MOST_POINTS, replace=False)
        epochs, members = epochs[chosen], members[chosen]
    table, levels = copulas.ecdf_levels(pool.sizes)
    setting = copulas.make_setting(statistic, pool.observed.shape, len(epochs), levels, bandwidth)
    return setting, copulas.summarise_twin(setting, table[epochs, pool.ranks[epochs, :, members].T + 1])


@functools.partial(jax.jit, static_argnames="statistic")
def exchange_marginals(members: jax.Array, picks: jax.Array, statistic: str) -> jax.Array:
    return marginal_statistics(picked(members, picks), statistic)


@jax.jit
def exchange_copula(
    setting: copulas.Setting, twin: jax.Array, members: jax.Array, picks: jax.Array, drawn: jax.Array | None
) -> jax.Array:
    return copulas.copula_statistics(setting, twin, picked(members, picks), drawn)
