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


def once(values: Shaped[Array, " lanes"]) -> Shaped[Array, " lanes"]:
    """Integers or booleans unchanged, but as the result of a reduction, which XLA does not repeat in each user."""
    lowest = False if values.dtype == bool else np.iinfo(values.dtype).min
    return jnp.where(np.array([[True], [False]]), values, lowest).max(0)


def look_up(table: Shaped[Numbers, "entries ..."], index: Int[Array, "..."]) -> Array:
    """`table[index]`, for a table that every lane shares. A short one is unrolled, because selections vectorise."""
    entries = list(table) if len(table) <= _MOST_UNROLLED or isinstance(table, np.ndarray) else []
    changes = [row for row in range(1, len(entries)) if not _same(entries[row], entries[row - 1])]
    if table.ndim > 1 or not entries or len(changes) >= _MOST_UNROLLED:
        return jnp.asarray(table).at[index].get(mode="promise_in_bounds", wrap_negative_indices=False)
    value = jnp.broadcast_to(entries[0], index.shape)
    for row in changes:
        value = jnp.where(index >= row, entries[row], value)
    return value


def _same(one: Numbers, other: Numbers) -> bool:
    return isinstance(one, np.generic) and one == other
