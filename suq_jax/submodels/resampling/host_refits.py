"""Many fits of a learner that JAX cannot trace, one after another."""

from collections.abc import Mapping

import jax
import numpy as np
from jaxtyping import ArrayLike, PRNGKeyArray, PyTreeDef

from suq_jax.core.errors import SuqError
from suq_jax.core.types import Instance, Stacked
from suq_jax.submodels.data import take_rows
from suq_jax.submodels.learner import Learner, ScoringLearner, StackingLearner, has_hook
from suq_jax.submodels.resampling.refits import Batch, Fits


def refit_on_host(learner: Learner, key: PRNGKeyArray, batch: Batch) -> Fits:
    """What `refit` does, in a Python loop."""
    instances = []
    totals = []
    for number in range(batch.count):
        weights = batch.weights(number)
        # A copy, so that a function which sorts or scales its rows in place harms nothing.
        own = take_rows(batch.data, np.arange(batch.rows)) if batch.resample is None else batch.resample(number)
        left_out = np.flatnonzero(weights == 0)
        try:
            instance = learner.fit(jax.random.fold_in(key, number), own, weights)
            per_row: Mapping[str, ArrayLike] = {}
            if len(left_out) and has_hook(learner, ScoringLearner):
                per_row = learner.score(instance, take_rows(batch.data, left_out))
        except Exception as error:
            where = f"resample {number}" if number else "the data"
            raise SuqError(f"the fit to {where} failed with {type(error).__name__}: {error}") from error
        if instance is None:
            raise SuqError("the fit returned None. It must return the fitted model.")
        instances.append(instance)
        totals.append({name: np.mean(values) * len(left_out) for name, values in {**per_row, "rows": 1}.items()})
    scores = {name: np.array([total.get(name, 0.0) for total in totals]) for name in set().union(*totals)}
    stack = learner.stack if has_hook(learner, StackingLearner) else _stack
    return Fits(stack(instances), scores=scores)


def _stack(instances: list[Instance]) -> Stacked:
    """One pytree of stacked arrays if the instances are numbers laid out alike; otherwise an object array."""

    def layout(instance: Instance) -> tuple[PyTreeDef, list[tuple[int, ...]]] | None:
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
