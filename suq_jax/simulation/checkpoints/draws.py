"""Drawn instances as plain values that a file can hold, and back. No pickle, and no import that a file names.

A pytree is kept as its leaves and a description of its structure. If the structure cannot be described or its classes
are not loaded, as with a user's flax module, the submodel is fitted again for its structure and given the stored
leaves. Instances that are not arrays, such as scikit-learn's estimators, are kept as a fingerprint alone.
"""

import dataclasses
import sys
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, TypeAlias

import jax
import numpy as np
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from suq_jax.simulation.checkpoints.chunks import within_rounding
from suq_jax.simulation.checkpoints.fingerprints import fingerprint, module_name
from suq_jax.submodels.base import Draws
from suq_jax.submodels.foreign_instances import as_given, in_stable_order
from suq_jax.submodels.sources import DrawnSubmodels

DrawEpochs: TypeAlias = Callable[[Sequence[Mapping[str, Draws]]], list[DrawnSubmodels]]
"""Draws every epoch's submodels, apart from those that it is handed ready."""
Record: TypeAlias = dict[str, Any]
"""What is stored of one submodel's `Draws`."""

_TREES = ("instances", "estimate")
_CONTAINERS = {kind.__name__: kind for kind in (dict, list, tuple, type(None))}


def to_record(draws: Draws) -> Record:
    trees = _trees(draws)
    leaves, structure = jax.tree.flatten(trees)
    if not all(map(_is_numeric, leaves)):
        return {"fingerprint": fingerprint(trees)}
    described = _describe(structure)
    rebuilt = _rebuild(described)
    return {
        "leaves": [np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf for leaf in leaves],
        "paths": _paths(trees),
        "structure": described if rebuilt is not None and rebuilt == structure else None,
        "details": {name: _plain(value) for name, value in vars(draws).items() if name not in _TREES},
    }


def restored(record: Record, like: Draws | None = None) -> Draws | None:
    """The stored draws, in their stored structure or else in that of `like`. None if neither will hold them."""
    if "leaves" not in record:
        return None
    structure = _rebuild(record["structure"]) if like is None else jax.tree.structure(_trees(like))
    if structure is None or structure.num_leaves != len(record["leaves"]):
        return None
    try:
        trees = jax.tree.unflatten(structure, record["leaves"])
    except (TypeError, ValueError):  # The class has other fields by now.
        return None
    if _paths(trees) != record["paths"]:
        return None
    known = {field.name for field in dataclasses.fields(Draws)}
    stored = Draws(*as_given(trees), **{name: value for name, value in record["details"].items() if name in known})
    if like is None:
        return stored
    # What a submodel declares changes no run, so a user may correct it. The figures belong to the stored arrays.
    return dataclasses.replace(
        like, **{name: getattr(stored, name) for name in (*_TREES, "diagnostics", "influence", "learning")}
    )


def matches(record: Record, draws: Draws, *, exactly: bool) -> bool:
    if "leaves" not in record:
        return bool(record["fingerprint"] == fingerprint(_trees(draws)))
    leaves = jax.tree.leaves(_trees(draws))
    same = np.array_equal if exactly else within_rounding
    return len(leaves) == len(record["leaves"]) and all(
        same(np.asarray(stored), np.asarray(fresh)) for stored, fresh in zip(record["leaves"], leaves, strict=True)
    )


def _trees(draws: Draws) -> tuple[PyTree, PyTree]:
    return in_stable_order((draws.instances, draws.estimate))


def _paths(tree: PyTree) -> list[str]:
    return [jax.tree_util.keystr(path) for path, _ in jax.tree.leaves_with_path(tree)]


def _is_numeric(leaf: object) -> bool:
    if isinstance(leaf, jax.Array | np.ndarray | np.generic):
        return isinstance(leaf.dtype, np.dtype) and leaf.dtype.kind in "biufc" and leaf.dtype.isbuiltin != 2
    return isinstance(leaf, int | float)


def _plain(value: object) -> object:
    return {name: float(figure) for name, figure in value.items()} if isinstance(value, Mapping) else value


def _describe(structure: PyTreeDef) -> Record | None:
    """Nested dicts, with an empty one for a leaf. None if a static field is more than plain data."""
    if (node := structure.node_data()) is None:
        return {}
    kind, static = node
    children = [_describe(child) for child in structure.children()]
    if None in children or not _is_plain(static):
        return None
    return {"module": module_name(kind), "class": kind.__qualname__, "static": static, "children": children}


def _is_plain(value: object) -> bool:
    if type(value) in (list, tuple):
        return all(map(_is_plain, value))  # type: ignore[call-overload]
    return value is None or type(value) in (str, int, float, bool)


def _rebuild(described: Record | None) -> PyTreeDef | None:
    if described is None:
        return None
    if not described:
        return jax.tree.structure(0)
    kinds = set(_loaded_classes(described["module"], described["class"]))
    children = [_rebuild(child) for child in described["children"]]
    if len(kinds) != 1 or any(child is None for child in children):
        return None
    try:
        node = (kinds.pop(), described["static"])
        return PyTreeDef.from_node_data_and_children(jax.tree_util.default_registry, node, children)
    except (TypeError, ValueError, RuntimeError):  # It is not registered as a pytree.
        return None


def _loaded_classes(module: str, name: str) -> Iterator[type]:
    """Ours are found in whichever module they now live."""
    if module == "builtins" and name in _CONTAINERS:
        yield _CONTAINERS[name]
        return
    homes = [home for home in list(sys.modules) if home.startswith("suq_jax.")] if module == "suq_jax" else [module]
    for home in homes:
        kind = getattr(sys.modules.get(home), "__dict__", {}).get(name)
        if isinstance(kind, type) and kind.__module__ == home:
            yield kind
