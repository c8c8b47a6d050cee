"""The bootstrap of He, Rhodes-Leader and Song (2024), to the letter.

In each epoch, r + 1 replications are drawn with replacement. The last plays the observation, and the ECDFs and the
simulated copula are rebuilt from the other r.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import scipy
from jaxtyping import Float, Int

from suq_jax.core.pytree import pytree
from suq_jax.validation.joint_ranks import JointRanks
from suq_jax.validation.published import copulas
from suq_jax.validation.published.dominance import WORD_BITS
from suq_jax.validation.published.marginals import marginal_statistics
from suq_jax.validation.resampling import chunk_size, in_chunks
from suq_jax.validation.transforms import interpolated_ecdf


@pytree
class Sample:
    positions: Float[jax.Array, "epochs kpis members"]
    """How many members of its epoch lie below each. NaN where empty."""
    centred: Float[jax.Array, "epochs kpis members"]
    """The members in order, centred so that float32 keeps their differences."""
    replications: Int[jax.Array, " epochs"]


def bootstrap_marginals(ranked: JointRanks, key: jax.Array, statistic: str, resamples: int) -> np.ndarray:
    """The observed statistics, then the resampled ones."""
    program = functools.partial(marginal_program, _sample(ranked), key, statistic=statistic)
    return in_chunks(program, resamples + 1, chunk_size(resamples + 1, 2 * ranked.values.size))


def bootstrap_copula(
    ranked: JointRanks, key: jax.Array, statistic: str, resamples: int, bandwidth: float | None
) -> np.ndarray:
    """The observed statistic, then the resampled ones."""
    table, levels = copulas.ecdf_levels(ranked.sizes - 1)
    filled = ranked.filled[:, 1:]
    setting = copulas.make_setting(statistic, ranked.observed.shape, filled.sum(), levels, bandwidth)
    places = jnp.asarray(np.flatnonzero(filled), jnp.int32)
    program = functools.partial(copula_program, setting, _sample(ranked), jnp.asarray(table), places, key)
    each = ranked.values.size * (2 + max(levels, len(filled)) // WORD_BITS) + copulas.values_each(
        setting, *ranked.observed.shape
    )
    return in_chunks(program, resamples + 1, chunk_size(resamples + 1, each))


@functools.partial(jax.jit, static_argnames="statistic")
def marginal_program(sample: Sample, key: jax.Array, numbers: jax.Array, *, statistic: str) -> jax.Array:
    uniforms = jax.vmap(lambda number: _resample(sample, _bits(sample, key, number), number)[0])(numbers)
    return marginal_statistics(uniforms, statistic)


@jax.jit
def copula_program(
    setting: copulas.Setting, sample: Sample, table: jax.Array, places: jax.Array, key: jax.Array, numbers: jax.Array
) -> jax.Array:
    epochs, kpis, members = sample.positions.shape

    def ecdf_counts(positions: jax.Array) -> jax.Array:
        index = jnp.where(jnp.isnan(positions), members, positions).astype(jnp.int32)
        return copulas.at_most(index, members).at[index].get(mode="clip")

    def one(number: jax.Array) -> jax.Array:
        bits = _bits(sample, key, number)
        uniforms, positions = _resample(sample, bits, number)
        levels = table[jnp.arange(epochs)[:, None, None], jax.vmap(jax.vmap(ecdf_counts))(positions)]
        twin = copulas.summarise_twin(setting, levels.swapaxes(0, 1).reshape(kpis, -1)[:, places])
        drawn = (bits[:, -1] % len(places)).astype(jnp.int32)
        return copulas.copula_statistics(setting, twin, uniforms[None], drawn[None])[0]

    return jax.vmap(one)(numbers)


def _bits(sample: Sample, key: jax.Array, number: jax.Array) -> jax.Array:
    """A random word for each member of each epoch, and one for T3's subsample. `randint` is slow to compile."""
    epochs, _, members = sample.positions.shape
    return jax.random.bits(jax.random.fold_in(key, number), (epochs, members + 1), jnp.uint32)


def _resample(sample: Sample, bits: jax.Array, number: jax.Array) -> tuple[jax.Array, jax.Array]:
    """The transformed observations (epochs, kpis) and the replications' positions. Resample 0 is the data."""
    places = jnp.arange(sample.positions.shape[2], dtype=jnp.int32)
    count = sample.replications[:, None]
    drawn = 1 + (bits[:, :-1] % jnp.maximum(count, 1).astype(jnp.uint32)).astype(jnp.int32)
    picks = jnp.where((number == 0) | (places > count), places, drawn)
    positions = jnp.take_along_axis(sample.positions, picks[:, None], axis=2)

    def value_at(position: jax.Array) -> jax.Array:
        return jnp.take_along_axis(sample.centred, position[..., None].astype(jnp.int32), 2, mode="clip")[..., 0]

    return interpolated_ecdf(positions[..., 0], positions[..., 1:], value_at), positions[..., 1:]


def _sample(ranked: JointRanks) -> Sample:
    """Order is decided on the host in float64. The values themselves serve only to interpolate."""
    empty = np.isnan(ranked.values)
    positions = scipy.stats.rankdata(np.where(empty, np.inf, ranked.values), "min", axis=2) - 1
    ordered = np.sort(ranked.values)
    middle = np.take_along_axis(ordered, ranked.sizes[:, None, None] // 2, axis=2)
    with np.errstate(over="ignore"):
        centred = (ordered - np.where(np.isfinite(middle), middle, 0)).astype(np.float32)
    return Sample(
        jnp.asarray(np.where(empty, np.nan, positions), jnp.float32),
        jnp.asarray(centred),
        jnp.asarray(ranked.sizes - 1),
    )
