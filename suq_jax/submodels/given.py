"""Submodels that the user supplies ready-made."""

import dataclasses

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from suq_jax.core.errors import SuqError, check_kind
from suq_jax.core.pytree import as_arrays, as_stacked, leading_size
from suq_jax.core.types import Instance, Kind, Stacked
from suq_jax.submodels.base import Draws, Submodel


@dataclasses.dataclass(frozen=True, eq=False)
class Fixed(Submodel):
    """A part that is known, and so no source of uncertainty.

    Arrays and floats in `value` are traced, so changing them compiles nothing. Python ints, strings and
    functions reach the simulator as they are, and can set shapes.
    """

    value: Instance

    def draw(self, key: PRNGKeyArray, count: int) -> Draws:
        return Draws(instances=None, estimate=self.value)


@dataclasses.dataclass(frozen=True, eq=False)
class Instances(Submodel):
    """Instances drawn elsewhere: a pytree whose leading axis is the instance.

    Say what they are with `kind`: "posterior" for draws from a posterior or a prior, "bootstrap" for refits to
    resampled data. Refits also need `estimate`, the one instance fitted to all the data. Without a `kind`, the
    interval is centred on `estimate`, or failing that on the mean over the instances.
    """

    stacked: Stacked
    _: dataclasses.KW_ONLY
    estimate: Instance | None = None
    group: str | None = None
    kind: Kind | None = None

    def __post_init__(self) -> None:
        check_kind(self.kind)

    def draw(self, key: PRNGKeyArray, count: int) -> Draws:
        instances = _checked(as_stacked(self.stacked, "`Instances`"), "instances")
        if leading_size(instances, "`Instances`") < 2:
            raise SuqError("one instance shows no uncertainty. Give at least two, or use Fixed.")
        if self.estimate is None:
            return Draws(instances, kind=self.kind)
        estimate = _checked(as_arrays(self.estimate), "estimate")
        wanted = jax.tree.map(lambda leaf: leaf.shape[1:], instances)
        found = jax.tree.map(np.shape, estimate)
        if found != wanted:
            raise SuqError(f"`estimate` must be shaped like one instance, {wanted}, not {found}.")
        return Draws(instances, estimate, kind=self.kind)


def _checked(tree: PyTree, what: str) -> PyTree:
    for path, leaf in jax.tree.leaves_with_path(tree):
        if jax.dtypes.issubdtype(leaf.dtype, np.floating) and np.isnan(leaf).any():
            raise SuqError(f"`{what}{jax.tree_util.keystr(path)}` holds {np.isnan(leaf).sum()} NaN values.")
    return tree
