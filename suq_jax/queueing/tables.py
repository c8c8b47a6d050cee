"""Array operations for the event loop, in the forms that XLA vectorises on a CPU.

A table has a row for each lane (replication) and is read and written at one place per lane. Every other array
has the lanes last.
"""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, Shaped

from suq_jax.core.errors import SuqError
from suq_jax.queueing.types import Numbers

_MOST_UNROLLED = 16


def read(table: Shaped[Array, "lanes width ..."], index: Int[Array, "... lanes"]) -> Array:
    flat, places = _flatten(table, index)
    return flat.at[places].get(mode="promise_in_bounds", wrap_negative_indices=False)


def read_block(
    table: Shaped[Array, "lanes width ..."], index: Int[Array, "... lanes"], size: int
) -> Shaped[Array, "... lanes size"]:
    """`size` entries from each `index` on, along a new last axis. Those past the row's end are arbitrary."""
    flat, places = _flatten(table, index)
    blocks = jax.vmap(lambda place: jax.lax.dynamic_slice_in_dim(flat, place, size))(places.ravel())
    return blocks.reshape(*places.shape, size)


def write(table: Shaped[Array, "lanes width ..."], index: Int[Array, "... lanes"], value: Numbers) -> Array:
    flat, places = _flatten(table, index)
    return (
        flat.at[places]
        .set(value.T, unique_indices=True, mode="promise_in_bounds", wrap_negative_indices=False)
        .reshape(table.shape)
    )


def _flatten(table: Shaped[Array, "lanes width ..."], index: Int[Array, "... lanes"]) -> tuple[Array, Array]:
    """One index is far cheaper than a pair, which XLA would interleave in memory at every step."""
    lanes, width = table.shape[:2]
    if lanes * width >= 2**31:
        raise SuqError(f"A batch of {lanes} runs of {width} rows is too large. Lower `batch_size`.")
    return table.reshape(lanes * width, *table.shape[2:]), jnp.arange(lanes, dtype=jnp.int32) * width + index


def one_hot(index: Int[Array, "... lanes"], size: int) -> Bool[Array, "size lanes"]:
    return index == np.arange(size, dtype=np.int32)[:, None]


def first(mask: Bool[Numbers, "rows lanes"]) -> Int[Array, " lanes"]:
    """The first row that is true in each lane, or the number of rows."""
    rows = np.arange(len(mask), dtype=np.int32)[:, None]
    return jnp.where(mask, rows, np.int32(len(mask))).min(0)


def count(values: Shaped[Array, "rows ..."]) -> Int[Array, "..."]:
    """The sum of the rows. A short one is unrolled, because a reduction inside another is not vectorised."""
    values = values.astype(jnp.int32)
    return functools.reduce(jnp.add, values) if len(values) <= _MOST_UNROLLED else values.sum(0, dtype=jnp.int32)
