"""Submodels that change with time: one for each period."""

import dataclasses
import itertools
from collections.abc import Iterable, Mapping
from typing import Self, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Int, PRNGKeyArray

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import stream
from suq_jax.core.pytree import are_alike, as_arrays
from suq_jax.core.types import Data, Instance, Models
from suq_jax.submodels.base import Draws, GrowingSubmodel, Submodel, recent
from suq_jax.submodels.learner import has_hook
from suq_jax.submodels.numerics.backend import Array

Entry = TypeVar("Entry")


def per_period(name: str, submodels: Iterable[Entry], *, together: bool = False) -> dict[str, Entry | Submodel]:
    """Entries "name[0]", "name[1]", ... for a dict of submodels, or of true models. `in_period` reads them.

    Each period is a source of its own. With `together` they count as one, called `name`, though each is still
    drawn independently. Periods that share days of data should instead have one `group` and a `Clusters` scheme.
    """
    entries: dict[str, Entry | Submodel] = {f"{name}[{period}]": submodel for period, submodel in enumerate(submodels)}
    if not entries:
        raise SuqError(f"{name!r} needs at least one period.")
    if not together:
        return entries
    ungrouped = {label: each for label, each in entries.items() if isinstance(each, Submodel) and each.group is None}
    if len(ungrouped) < len(entries):
        raise SuqError(f"To count together, the periods of {name!r} must be submodels that have no `group`.")
    return {label: _DrawnApart(submodel, label, name) for label, submodel in ungrouped.items()}


def in_period(models: Models, name: str, period: int | Int[Array, "*batch"]) -> Instance:
    """Inside a simulator, the instance that `per_period(name, ...)` has for `period`, which may be traced.

    A traced period cannot raise an error, so one out of range gives NaN parameters.
    """
    labels = itertools.takewhile(models.__contains__, (f"{name}[{index}]" for index in itertools.count()))
    instances = [models[label] for label in labels]
    if not instances:
        raise SuqError(f"There is no '{name}[0]' among the models. Add `**per_period({name!r}, ...)` to them.")
    if not isinstance(period, jax.core.Tracer) and np.ndim(period) == 0:
        if period not in range(len(instances)):
            raise SuqError(f"{name!r} has the periods 0 to {len(instances) - 1}, not {period}.")
        return instances[int(period)]
    instances = [as_arrays(instance) for instance in instances]
    if not are_alike(instances):
        raise SuqError(f"To be chosen by a traced period, the instances of {name!r} need one type and shape.")
    period = jnp.asarray(period)
    index = jnp.where((period >= 0) & (period % 1 == 0), period, len(instances)).astype(int)
    return jax.tree.map(lambda *leaves: jnp.stack(leaves).at[index].get(mode="fill"), *instances)


@dataclasses.dataclass(frozen=True, eq=False)
class _DrawnApart(Submodel):
    """A member of a group that shares its instance index, but not its random numbers."""

    submodel: Submodel
    label: str
    group: str | None = None

    def draw(self, key: PRNGKeyArray, count: int) -> Draws:
        return self.submodel.draw(stream(key, self.label), count)

    def extended(self, rows: Data, **options: object) -> Self:
        if not has_hook(self.submodel, GrowingSubmodel):
            raise SuqError(f"{type(self.submodel).__name__} has no data to add rows to.")
        return dataclasses.replace(self, submodel=self.submodel.extended(rows, **options))

    def recent(self, window: int, members: Mapping[str, Submodel]) -> Self:
        return dataclasses.replace(self, submodel=recent(self.submodel, window, {}))
