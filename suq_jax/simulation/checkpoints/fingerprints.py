"""A digest of Python values and functions that is the same in every process, to recognise a study by."""

import contextlib
import dataclasses
import dis
import importlib.util
import sys
import sysconfig
import types
from collections.abc import Callable, Iterator, Mapping, Sequence
from pathlib import Path
from typing import TypeAlias

import jax
import numpy as np
import pandas as pd
from jax.tree_util import PyTreeDef
from jaxtyping import PyTree

from suq_jax.core.programs import array_bytes, digest
from suq_jax.submodels.foreign import is_numpyro
from suq_jax.submodels.foreign_instances import in_stable_order

INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))

Parts: TypeAlias = Callable[[object], Sequence[object]]
"""What counts of a value that is no number, text or array."""


def fingerprint(value: object) -> str:
    """The user's own functions and classes count by their code and the values they read; installed ones by name.

    Ours count by their name and the settings that are not at their defaults, so they may move and gain settings.
    """
    return fingerprint_by(value, parts_of)


def fingerprint_by(value: object, parts: Parts) -> str:
    return digest(_tokens(value, parts, {}))


def structure_of(tree: PyTree) -> list[object]:
    """The classes and static fields of a pytree's nodes."""

    def nodes(structure: PyTreeDef) -> list[object]:
        return [structure.node_data(), *map(nodes, structure.children())]

    return nodes(jax.tree.structure(in_stable_order(tree)))


def module_name(thing: type | types.FunctionType) -> str:
    return "suq_jax" if str(thing.__module__).startswith("suq_jax.") else thing.__module__


def _tokens(value: object, parts: Parts, visited: dict[int, tuple[int, object]]) -> Iterator[object]:
    """`visited` keeps its objects alive, so that an id is never reused."""
    if value is None or isinstance(value, str | bytes | int | float | complex):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
        yield array_bytes(value)
    elif id(value) in visited:
        yield f"again {visited[id(value)][0]}"
    else:
        if not isinstance(value, tuple | frozenset):  # Whether equal ones are shared is the interpreter's choice.
            visited[id(value)] = len(visited), value
        yield type(value).__qualname__
        for part in parts(value):
            yield from _tokens(part, parts, visited)
        yield "end"


def parts_of(value: object) -> Sequence[object]:
    if isinstance(value, list | tuple):
        return list(value)
    if isinstance(value, Mapping):
        return list(value.items())
    if isinstance(value, set | frozenset):
        return sorted(map(fingerprint, value))
    if isinstance(value, types.CodeType):
        return [value.co_code, value.co_consts, value.co_names]
    if isinstance(value, types.ModuleType):
        return [value.__name__]
    if isinstance(value, types.FunctionType):
        bound = [value.__defaults__, value.__kwdefaults__, _closure(value)]
        if _is_users(value.__module__):
            return [value.__code__, bound, _globals_read(value), _imported_sources(value)]
        return [module_name(value), value.__qualname__, bound]
    if isinstance(value, type):
        if not _is_users(value.__module__):
            return [module_name(value), value.__qualname__]
        own = {name: item for name, item in vars(value).items() if callable(item) or not name.startswith("__")}
        return [own, value.__bases__]
    if dataclasses.is_dataclass(value) and module_name(type(value)) == "suq_jax":
        settings = ((field, getattr(value, field.name)) for field in dataclasses.fields(value) if field.init)
        return [(field.name, setting) for field, setting in settings if not _is_default(setting, field.default)]
    if is_numpyro(value):
        return [type(value), sorted(vars(value).items())]  # Their order differs between processes.
    if isinstance(value, pd.DataFrame):
        return [value.index, [(name, column.to_numpy()) for name, column in value.items()]]
    if isinstance(value, pd.Series):
        return [value.index, value.to_numpy()]
    if isinstance(value, pd.Index):
        return [value.to_numpy()]
    if isinstance(value, np.ndarray):
        return [value.tolist()]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return []  # SciPy's distributions carry the global generator, whose state differs in every process.
    return pickled_parts(value)


def pickled_parts(value: object) -> Sequence[object]:
    try:
        recipe = value.__reduce_ex__(4)
    except Exception:  # A lock or an open file: it has no content to compare.
        return []
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _is_default(setting: object, default: object) -> bool:
    is_plain = default is None or isinstance(default, str | int | float | tuple)
    return is_plain and type(setting) is type(default) and repr(setting) == repr(default)


def _closure(function: types.FunctionType) -> list[object]:
    contents = []
    for cell in function.__closure__ or ():
        with contextlib.suppress(ValueError):  # The variable has not been assigned yet.
            contents.append(cell.cell_contents)
    return contents


def _instructions(code: types.CodeType) -> Iterator[dis.Instruction]:
    yield from dis.get_instructions(code)
    for constant in code.co_consts:
        if isinstance(constant, types.CodeType):
            yield from _instructions(constant)


def _globals_read(function: types.FunctionType) -> dict[str, object]:
    """The globals that it names, and what it may reach through those that are the user's modules."""
    used = sorted({step.argval for step in _instructions(function.__code__) if step.opcode in dis.hasname})
    read: dict[str, object] = {}
    namespaces = [function.__globals__]
    for namespace in namespaces:
        for name in (name for name in used if name in namespace):
            item = read[f"{len(read)} {name}"] = namespace[name]
            is_users_module = isinstance(item, types.ModuleType) and _is_users(item.__name__)
            if is_users_module and all(vars(item) is not seen for seen in namespaces):
                namespaces.append(vars(item))
    return read


def _imported_sources(function: types.FunctionType) -> list[bytes]:
    """The files of the user's packages that it imports in its body, which may not have been loaded yet."""
    imports = (step.argval for step in _instructions(function.__code__) if step.opname == "IMPORT_NAME")
    files = []
    for package in sorted({name.partition(".")[0] for name in imports} - {"", "__main__"}):
        if (path := _users_file(package)) is not None:
            files += sorted(path.parent.rglob("*.py")) if path.name == "__init__.py" else [path]
    return [path.read_bytes() for path in files]


def _is_users(module: str | None) -> bool:
    return module is None or module == "__main__" or _users_file(module) is not None


def _users_file(module: str) -> Path | None:
    if module.partition(".")[0] in {"suq_jax", *sys.stdlib_module_names}:
        return None
    if module in sys.modules:
        origin = getattr(sys.modules[module], "__file__", None)
    else:
        origin = getattr(importlib.util.find_spec(module.partition(".")[0]), "origin", None)
    return None if origin is None or origin.startswith(INSTALLED) else Path(origin)
