"""One stage's data: a batch of rows for each input, of which the first so many count."""

from collections.abc import Callable, Collection, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PyTree

from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.failures import require
from suq_jax.core.pytree import as_arrays, leading_size, take
from suq_jax.core.types import Data
from suq_jax.submodels.numerics import backend

StageData: TypeAlias = Mapping[str, Data]
"""One stage's rows, by input."""

Counts: TypeAlias = int | backend.Array | Mapping[str, int | backend.Array] | None
"""How many of the rows are real: all of them, one number for every input, or a number for each."""

Observation: TypeAlias = StageData | tuple[StageData, Counts]


class Batch(NamedTuple):
    rows: Data
    weights: Float[jax.Array, " rows"]
    """1 for a row that counts, and 0 for padding."""

    def total(self, values: jax.Array) -> jax.Array:
        """The sum of `values` over the rows that count. Padding may hold anything, even NaN."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(weights == 0, 0, weights * values).sum(axis=0)


def as_batches(data: StageData, counts: Counts, names: Collection[str]) -> dict[str, Batch]:
    """`counts` is None for whole batches, one number for all, or a dict by name. An input may have no batch."""
    if not isinstance(data, Mapping):
        raise SuqError(f"`data` must be a dict from {', '.join(map(repr, names))} to rows, not {type(data).__name__}.")
    if isinstance(counts, Mapping):
        for name in counts:
            check_choice("counts", name, data)
    batches = {}
    for name, rows in data.items():
        rows = as_arrays(rows)
        size = leading_size(rows, f"the batch of {check_choice('data', name, names)!r}")
        given = counts.get(name) if isinstance(counts, Mapping) else counts
        count = size if given is None else given
        message = f"The count of {name!r} must be one whole number between 0 and the {size} rows of its batch."
        if np.ndim(count):
            raise SuqError(message)
        is_valid = (count >= 0) & (count <= size) & (count % 1 == 0)
        weights = require(is_valid, message, (jnp.arange(size) < count).astype(float))
        batches[name] = Batch(rows, weights)
    return batches


def real_rows(data: StageData, counts: Counts, names: Collection[str]) -> StageData:
    """`data` without its padding, and without an input that has nothing else."""
    if counts is None:
        return data
    sizes = {name: int(batch.weights.sum()) for name, batch in as_batches(data, counts, names).items()}
    return {
        name: data[name].iloc[:size] if hasattr(data[name], "iloc") else take(as_arrays(data[name]), slice(size))
        for name, size in sizes.items()
        if size
    }


def observed(observe: Callable[..., Observation], *arguments: PyTree) -> tuple[StageData, Counts]:
    """Call a user's source of data, which returns `data` or `(data, counts)`."""
    returned = observe(*arguments)
    return returned if isinstance(returned, tuple) else (returned, None)
