"""Frozen dataclasses that JAX treats as pytrees, and the leading axis that a stacked pytree shares."""

import dataclasses
from typing import Any, TypeVar, dataclass_transform

import jax
import numpy as np

from suq_jax.errors import SuqError

T = TypeVar("T")


def static(**options: Any) -> Any:
    """A field that is part of the tree's structure: hashable, and the same in every instance."""
    return dataclasses.field(metadata={"static": True}, **options)


@dataclass_transform(frozen_default=True, field_specifiers=(static, dataclasses.field))
def pytree(cls: type[T]) -> type[T]:
    """Make `cls` a frozen dataclass whose fields are leaves, apart from those marked `static()`."""
    return jax.tree_util.register_dataclass(dataclasses.dataclass(frozen=True)(cls))


def leading_size(tree: Any, what: str) -> int:
    """The length of the first axis, which every leaf of `tree` must share."""
    shapes = {
        jax.tree_util.keystr(path) or "it": np.shape(leaf) for path, leaf in jax.tree.leaves_with_path(tree)
    }
    if not shapes:
        raise SuqError(f"{what} holds no arrays.")
    if () in shapes.values() or len({shape[0] for shape in shapes.values()}) > 1:
        found = ", ".join(f"{path} has shape {shape}" for path, shape in shapes.items())
        raise SuqError(f"Every array in {what} needs a first axis of the same length, but {found}.")
    size = next(iter(shapes.values()))[0]
    if size == 0:
        raise SuqError(f"{what} is empty.")
    return int(size)


def take(tree: T, index: Any) -> T:
    """Index the first axis of every leaf."""
    return jax.tree.map(lambda leaf: leaf[index], tree)
