"""What the omnibus test measures in one history of ranks: location, spread, shape and dependence."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtri

LOCATION, SQUARE, UPPER, LOWER = range(4)
SHAPE = slice(4, 8)
_COLUMNS = 8
_TAIL_START = 0.6745
"""The upper quartile of the normal scores."""
SHAPE_WEIGHTS = np.sqrt([1.0, 1.0, 0.5, 0.5])
"""Skew and kurtosis count for more than the two finer components."""
_LEAST_SQUARE = 1e-3
"""A sum or score of squares under this is rounding."""
_MOST_CORRELATION = 0.995
"""Keeps Fisher's transform finite."""


@functools.lru_cache(maxsize=256)
def rank_scores(size: int) -> Float[np.ndarray, "size scores"]:
    """The scores (size, 8) of each rank among `size`.

    The columns are the normal score z with unit variance, z^2 - 1, its excess over the upper and under the lower
    quartile, and four components of shape: polynomials in the rank, made orthogonal to z and z^2 so that they
    answer to what location and spread leave out. A small epoch has fewer such components, and zeros for the rest.
    """
    middles = (np.arange(size) + 0.5) / size
    normal = ndtri(middles)
    normal /= normal.std() or 1
    polynomials = np.polynomial.legendre.legvander(2 * middles - 1, 4)[:, 1:]
    basis = np.linalg.qr(np.column_stack([np.ones(size), normal, normal**2, polynomials]))[0][:, 3:]
    shape = np.zeros((size, 4))
    shape[:, : basis.shape[1]] = basis * np.sqrt(size)
    excess = np.maximum(np.column_stack([normal, -normal]) - _TAIL_START, 0)
    return np.column_stack([normal, normal**2 - 1, excess, shape * SHAPE_WEIGHTS]).astype(np.float32)


def score_table(sizes: Int[np.ndarray, " epochs"]) -> tuple[np.ndarray, np.ndarray]:
    """One table for epochs of every size, and the row of rank 0 in each epoch. Row 0 is zeros, for absent values."""
    distinct, which = np.unique(sizes, return_inverse=True)
    table = np.concatenate([np.zeros((1, _COLUMNS), np.float32), *map(rank_scores, distinct.tolist())])
    # Rounded up, so that other replication counts seldom mean another program.
    padding = (1 << (len(table) - 1).bit_length()) - len(table)
    return np.pad(table, ((0, padding), (0, 0))), (1 + np.cumsum(distinct) - distinct)[which].astype(np.int32)


def measure(table: Float[jax.Array, "ranks scores"], rows: Int[jax.Array, "epochs kpis"]) -> dict[str, jax.Array]:
    """From the table `rows` (epochs, kpis) of one history to each family's statistics (members, parts).

    Location and shape have mean 0 and a fixed variance under the null. The others still need standardising.
    """
    scores = table.at[rows].get(mode="clip")
    present = (rows > 0)[..., None]
    count = jnp.maximum(present.sum(0), 1).astype(jnp.float32)
    means = scores.sum(0) / count
    # About the history's own mean, so that a shift does not pass for spread, nor hide a lack of it.
    variance = 1 + means[:, SQUARE] - means[:, LOCATION] ** 2
    has_spread = jnp.abs(table[:, SQUARE]).max() > _LEAST_SQUARE  # with one replication, z^2 is constant
    measured = {
        "location": (means * jnp.sqrt(count))[:, [LOCATION]],
        # The cube root makes a variance nearly symmetric (Wilson and Hilferty).
        "spread": jnp.where(has_spread, jnp.maximum(variance, 0) ** (1 / 3), 0)[:, None],
        "shape": (means * jnp.sqrt(count))[:, SHAPE],
    }
    if rows.shape[1] == 1:
        return measured
    centred = jnp.where(present, scores - means, 0)[..., : LOWER + 1].transpose(2, 1, 0)
    products = jnp.einsum("ske,sle->skl", centred, centred, precision="highest")
    norms = jax.lax.rsqrt(jnp.diagonal(products, axis1=1, axis2=2) + _LEAST_SQUARE)
    first, second = np.triu_indices(rows.shape[1], 1)
    correlations = (products * norms[:, :, None] * norms[:, None])[:, first, second]
    correlations = jnp.clip(correlations, -_MOST_CORRELATION, _MOST_CORRELATION).T
    fisher = jnp.log((1 + correlations) / (1 - correlations)) / 2
    return measured | {"correlation": fisher[:, [LOCATION]], "tails": fisher[:, SQUARE:]}
