"""Many fits of a learner that JAX cannot trace, one after another."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from suq_jax.errors import SuqError
from suq_jax.submodels.data import take_rows
from suq_jax.submodels.refits import Fits


def refit_on_host(
    learner: Any,
    key: jax.Array,
    count: int,
    *,
    weights: Callable[[int], np.ndarray],
    data: Any = None,
    resample: Callable[[int], Any] | None = None,
    rows: int = 0,
) -> Fits:
    """What `refit` does, in a Python loop. Fit 0 is taken to be the one on all the data."""
    instances, totals = [], []
    for number in range(count):
        counts = weights(number)
        try:
            # A copy, so that a function which sorts or scales its rows in place harms nothing.
            own = take_rows(data, np.arange(rows)) if resample is None else resample(number)
            instances.append(learner.fit(jax.random.fold_in(key, number), own, counts))
        except Exception as error:
            where = f"resample {number}" if number else "the data"
            raise SuqError(f"the fit to {where} failed with {type(error).__name__}: {error}") from error
        if instances[-1] is None:
            raise SuqError("the fit returned None. It must return the fitted model.")
        left_out = np.flatnonzero(counts == 0)
        totals.append({"rows": len(left_out)})
        if resample is None and len(left_out) and hasattr(learner, "score"):
            per_row = learner.score(instances[-1], take_rows(data, left_out))
            totals[-1].update(
                {name: np.sum(values) / (np.size(values) / len(left_out)) for name, values in per_row.items()}
            )
    scores = {name: np.array([total.get(name, 0.0) for total in totals]) for name in set().union(*totals)}
    return Fits(getattr(learner, "stack", _stack)(instances), scores=scores)


def _stack(instances: list[Any]) -> Any:
    """One pytree of stacked arrays if the instances are numbers laid out alike; otherwise an object array."""

    def layout(instance: Any) -> Any:
        leaves, structure = jax.tree.flatten(instance)
        numeric = all(
            isinstance(leaf, int | float | np.generic | np.ndarray | jax.Array)
            and np.asarray(leaf).dtype.kind in "biuf"
            for leaf in leaves
        )
        return (structure, [np.shape(leaf) for leaf in leaves]) if leaves and numeric else None

    first = layout(instances[0])
    if first is not None and all(layout(instance) == first for instance in instances):
        return jax.tree.map(lambda *leaves: np.stack(leaves), *instances)
    return np.fromiter(instances, object, len(instances))
