"""A digest of Python values and functions that is the same in every process, to recognise a study by."""

import sys
import sysconfig
import types
from collections.abc import Iterator, Mapping
from typing import Any

import jax
import numpy as np

from suq_jax.programs import array_bytes, digest

INSTALLED = tuple(sysconfig.get_path(name) for name in ("stdlib", "purelib", "platlib"))


def fingerprint(value: Any) -> str:
    """The user's own functions and classes count by their code and the values they read; installed ones by name."""
    return digest(_tokens(value, {}))


def _tokens(value: Any, open_values: dict[int, int]) -> Iterator[Any]:
    if value is None or isinstance(value, str | bytes | int | float | complex):
        yield repr(value)
    elif isinstance(value, jax.Array | np.ndarray | np.generic) and value.dtype != object:
        yield array_bytes(value)
    elif id(value) in open_values:
        yield f"cycle {open_values[id(value)]}"
    else:
        open_values[id(value)] = len(open_values)
        yield type(value).__qualname__
        for part in _parts(value):
            yield from _tokens(part, open_values)
        yield "end"
        del open_values[id(value)]


def _parts(value: Any) -> list[Any]:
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
    if isinstance(value, types.FunctionType | type) and not _is_users(value.__module__):
        return [value.__module__, value.__qualname__, getattr(value, "__wrapped__", None)]
    if isinstance(value, types.FunctionType):
        cells = [cell.cell_contents for cell in value.__closure__ or ()]
        return [value.__code__, value.__defaults__, value.__kwdefaults__, cells, _globals_read(value)]
    if isinstance(value, type):
        own = {name: item for name, item in vars(value).items() if callable(item) or not name.startswith("__")}
        return [own, value.__bases__]
    if isinstance(value, property):
        return [value.fget]
    if hasattr(value, "__wrapped__"):
        return [value.__wrapped__]
    if isinstance(value, np.random.Generator | np.random.RandomState):
        return []  # SciPy's distributions carry the global generator, whose state differs in every process.
    try:
        recipe = value.__reduce_ex__(4)
    except TypeError:  # A lock or an open file: it has no content to compare.
        return []
    return [list(part) if isinstance(part, Iterator) else part for part in recipe]


def _globals_read(function: types.FunctionType) -> dict[str, Any]:
    def names(code: types.CodeType) -> set[str]:
        inner = (names(constant) for constant in code.co_consts if isinstance(constant, types.CodeType))
        return set(code.co_names).union(*inner)

    used = sorted(names(function.__code__))
    read = {name: function.__globals__[name] for name in used if name in function.__globals__}
    for module in [item for item in read.values() if isinstance(item, types.ModuleType)]:
        if _is_users(module.__name__):
            read |= {f"{module.__name__}.{name}": vars(module)[name] for name in used if name in vars(module)}
    return read


def _is_users(module: str | None) -> bool:
    if module is None or module == "__main__":
        return True
    if module.partition(".")[0] in {"suq_jax", *sys.stdlib_module_names}:
        return False
    return not (getattr(sys.modules.get(module), "__file__", None) or "").startswith(INSTALLED)
