"""One stage's data: a batch of rows for each input, of which the first so many count."""

from collections.abc import Callable, Collection, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.failures import require
from suq_jax.core.pytree import as_arrays, leading_size


class Batch(NamedTuple):
    rows: Any
    weights: jax.Array
    """1 for a row that counts, and 0 for padding."""

    def total(self, values: jax.Array) -> jax.Array:
        """The sum of `values` over the rows that count. Padding may hold anything, even NaN."""
        weights = self.weights.reshape(-1, *[1] * (values.ndim - 1))
        return jnp.where(weights == 0, 0, weights * values).sum(axis=0)


def as_batches(data: Any, counts: Any, names: Collection[str]) -> dict[str, Batch]:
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
        count = counts.get(name, size) if isinstance(counts, Mapping) else size if counts is None else counts
        message = f"The count of {name!r} must be one whole number between 0 and the {size} rows of its batch."
        if np.ndim(count):
            raise SuqError(message)
        is_valid = (count >= 0) & (count <= size) & (count % 1 == 0)
        weights = require(is_valid, message, (jnp.arange(size) < count).astype(float))
        batches[name] = Batch(rows, weights)
    return batches


def observed(observe: Callable[..., Any], *arguments: Any) -> tuple[Any, Any]:
    """Call a user's source of data, which returns `data` or `(data, counts)`."""
    returned = observe(*arguments)
    return returned if isinstance(returned, tuple) else (returned, None)
