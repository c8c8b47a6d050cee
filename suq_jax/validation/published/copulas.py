"""The copula statistics T1, T2 and T3 of He, Rhodes-Leader and Song (2024).

With n epochs and N simulated points, the observed pseudo-vectors are ranks across epochs over n + 1, and the
simulated ones are pooled ranks over N + 1. Tied values share their largest rank. Every comparison between the two
is made in whole numbers, so none depends on rounding.
"""

import functools
import math

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.pytree import pytree, static
from suq_jax.validation.published.dominance import WORD_BITS, count_dominated
from suq_jax.validation.resampling import map_in_batches, sort_uniforms

STATISTICS = ("t1", "t2", "t3")


@pytree
class Setting:
    """What a statistic needs besides the data."""

    thresholds: jax.Array
    """Entry k is the largest count c with c / (N + 1) <= k / (n + 1)."""
    bandwidth: jax.Array
    statistic: str = static()
    levels: int = static()
    """How many values the within-epoch ECDF takes."""


def make_setting(statistic: str, shape: tuple[int, ...], points: int, levels: int, bandwidth: float | None) -> Setting:
    epochs, kpis = shape
    thresholds = np.arange(epochs + 1, dtype=np.int64) * (points + 1) // (epochs + 1)
    width = default_bandwidth(epochs, kpis) if bandwidth is None else bandwidth
    return Setting(jax.device_put(thresholds.astype(np.int32)), jax.device_put(np.float32(width)), statistic, levels)


def default_bandwidth(epochs: int, kpis: int) -> float:
    """Scott's rule for uniform margins: their standard deviation times n ** (-1 / (d + 4))."""
    return epochs ** (-1 / (kpis + 4)) / math.sqrt(12)


def ecdf_levels(sizes: np.ndarray) -> tuple[np.ndarray, int]:
    """A table whose entry (i, j) numbers the fraction j / sizes[i] among all such fractions, and their count."""
    distinct, row = np.unique(sizes, return_inverse=True)
    fractions = np.minimum(np.arange(distinct.max() + 1) / distinct[:, None], 1)
    values, table = np.unique(fractions, return_inverse=True)
    return table.reshape(fractions.shape).astype(np.int32)[row], len(values)


@jax.jit
def summarise_twin(setting: Setting, levels: jax.Array) -> jax.Array:
    """What the statistic needs of the simulated points, given their ECDF `levels` (kpis, points)."""
    size = levels.shape[1]
    if setting.statistic == "t2":
        steps = _locate(setting.thresholds, count_dominated(levels, levels, setting.levels))
        return at_most(steps, len(setting.thresholds)).astype(jnp.float32) / (size + 1)
    rank_of_level = jax.vmap(functools.partial(at_most, length=setting.levels))(levels)
    if setting.statistic == "t3":
        return jnp.take_along_axis(rank_of_level, levels, axis=1).astype(jnp.float32) / (size + 1)
    return jnp.take_along_axis(_locate(setting.thresholds, rank_of_level), levels, axis=1)


def copula_statistics(setting: Setting, twin: jax.Array, uniforms: jax.Array, drawn: jax.Array | None) -> jax.Array:
    """The statistic for each history in `uniforms` (histories, epochs, kpis).

    T3 compares a history with the simulated points that its row of `drawn` (histories, epochs) numbers.
    """
    histories, epochs, kpis = uniforms.shape
    ranks = _ranks_across_epochs(uniforms.swapaxes(1, 2))
    if setting.statistic == "t3":
        assert drawn is not None
        return jax.vmap(_kernel_distance, (None, None, 0, 0))(setting, twin, ranks, drawn)
    dominated = map_in_batches(
        lambda own: count_dominated(own, own, epochs + 1), ranks, epochs * kpis * (1 + epochs // WORD_BITS)
    )
    if setting.statistic == "t1":
        below = count_dominated(twin, ranks.swapaxes(0, 1).reshape(kpis, -1), epochs + 1)
        real = dominated
        simulated = below.reshape(histories, epochs).astype(jnp.float32) / (twin.shape[1] + 1)
    else:
        kendall = jax.vmap(functools.partial(at_most, length=epochs + 1))(dominated)
        real = jnp.take_along_axis(kendall, dominated, axis=1)
        simulated = twin[dominated]
    return jnp.sum((real.astype(jnp.float32) / (epochs + 1) - simulated) ** 2, axis=1)


def values_each(setting: Setting, epochs: int, kpis: int) -> int:
    """About how many numbers one history holds while its statistic is computed."""
    return 2 * epochs * (kpis + epochs if setting.statistic == "t3" else kpis)


def _kernel_distance(setting: Setting, twin: jax.Array, ranks: jax.Array, drawn: jax.Array) -> jax.Array:
    """T3: the squared kernel distance from the observed pseudo-vectors to as many simulated ones."""
    kpis, epochs = ranks.shape
    scale = 1 / (math.sqrt(2 * kpis) * setting.bandwidth)
    real = (ranks.astype(jnp.float32) / (epochs + 1) - 0.5) * scale
    simulated = (twin[:, drawn] - 0.5) * scale

    def mean_kernel(first: jax.Array, second: jax.Array) -> jax.Array:
        # The distances are differences of these products, which TF32 would round away.
        products = jnp.matmul(first.T, second, precision="highest")
        distances = (first**2).sum(0)[:, None] + (second**2).sum(0) - 2 * products
        return jnp.exp(-jnp.maximum(distances, 0)).mean()

    return mean_kernel(real, real) + mean_kernel(simulated, simulated) - 2 * mean_kernel(real, simulated)


def _ranks_across_epochs(uniforms: jax.Array) -> jax.Array:
    """Along the last axis, the number of values at or below each."""
    search = functools.partial(_locate, side="right")
    return jax.vmap(jax.vmap(search))(sort_uniforms(uniforms), uniforms)


def _locate(ordered: jax.Array, values: jax.Array, side: str = "left") -> jax.Array:
    return jnp.searchsorted(ordered, values, side=side, method="scan_unrolled").astype(jnp.int32)


def at_most(values: jax.Array, length: int) -> jax.Array:
    """Entry k is the number of `values` that are at most k."""
    return jnp.cumsum(jnp.zeros(length, jnp.int32).at[values].add(1, mode="drop"), dtype=jnp.int32)
