"""Values as JSON, with their arrays and tables in a zip archive beside it. Reading them back runs no code.

What JSON has no form for is an object whose "$type" says what it is. No stored name is a module's path, so classes
are free to move.
"""

import collections
import dataclasses
import io
import zipfile
from collections.abc import Mapping
from typing import Any, ClassVar, Self, TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa

from suq_jax.core.errors import SuqError

Json: TypeAlias = "dict[str, Json] | list[Json] | str | float | None"
TYPE = "$type"
STORED_CLASSES: dict[str, type["Stored"]] = {}


class NewerFileError(SuqError):
    """A file holds something that only a later release knows."""


class Stored:
    """A dataclass that a file can hold, under the name given as `stored_as`, which must never change.

    Its fields are stored by name, less any leading underscore. One added later needs a default, for older files.
    A class that is no dataclass, or that renames a field, overrides the two methods.
    """

    _stored_as: ClassVar[str]

    def __init_subclass__(cls, stored_as: str | None = None) -> None:
        if stored_as is not None:
            cls._stored_as = stored_as
            STORED_CLASSES[stored_as] = cls

    def _stored_fields(self) -> dict[str, object]:
        return {stored: getattr(self, name) for stored, name in _field_names(type(self)).items()}

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        names = _field_names(cls)
        if unknown := [name for name in fields if name not in names]:
            raise NewerFileError(f"a {cls._stored_as} with {unknown[0]!r}")
        return cls(**{names[stored]: value for stored, value in fields.items()})


def encode(value: object, archive: zipfile.ZipFile) -> Json:
    """Arrays and tables are added to `archive`."""

    def by_name(fields: Mapping[str, object]) -> Json:
        return {name: encode(item, archive) for name, item in fields.items()}

    def attach(kind: str, content: bytes) -> dict[str, Json]:
        name = str(len(archive.filelist))
        archive.writestr(zipfile.ZipInfo(name), content, zipfile.ZIP_DEFLATED, compresslevel=1)
        return {TYPE: kind, "member": name}

    if isinstance(value, np.generic):
        return attach("scalar", _array_bytes(np.asarray(value)))
    if value is None or isinstance(value, str | int | float):
        return value
    if isinstance(value, Stored):
        return {TYPE: "object", "name": value._stored_as, "fields": by_name(value._stored_fields())}
    if isinstance(value, pd.DataFrame):
        return attach("table", _table_bytes(value))
    if isinstance(value, list):
        return [encode(item, archive) for item in value]
    if isinstance(value, Mapping):
        if all(isinstance(key, str) and key != TYPE for key in value):
            return by_name(value)
        return {TYPE: "dict", "items": encode([list(pair) for pair in value.items()], archive)}
    if (fields := _record_fields(value)) is not None:
        return {TYPE: "record", "name": type(value).__name__, "fields": by_name(fields)}
    if isinstance(value, tuple):
        return {TYPE: "tuple", "items": encode(list(value), archive)}
    if hasattr(value, "__array__"):
        array = np.asarray(value)
        if array.dtype == object:
            return {TYPE: "objects", "shape": list(array.shape), "items": encode(list(array.flat), archive)}
        return attach("array", _array_bytes(array))
    raise SuqError(
        f"A {type(value).__name__} cannot be saved. A file holds numbers, text, arrays and tables, in dicts, lists, "
        "tuples, named tuples and dataclasses."
    )


def decode(value: Any, archive: zipfile.ZipFile) -> Any:
    """The inverse of `encode`, but for two things.

    Every array comes back as NumPy's. A user's own named tuple or dataclass comes back as a named tuple with its name
    and fields, since finding the class would mean importing whatever the file names.
    """
    if isinstance(value, list):
        return [decode(item, archive) for item in value]
    if not isinstance(value, dict):
        return value
    parts = {name: decode(item, archive) for name, item in value.items()}
    match parts.get(TYPE):
        case None:
            return parts
        case "tuple":
            return tuple(parts["items"])
        case "dict":
            return dict(parts["items"])
        case "array":
            return _array(archive.read(parts["member"]))
        case "scalar":
            return _array(archive.read(parts["member"]))[()]
        case "objects":
            return np.fromiter(parts["items"], object).reshape(parts["shape"])
        case "table":
            return pa.ipc.open_stream(archive.read(parts["member"])).read_pandas()
        case "record":
            record = collections.namedtuple(parts["name"], parts["fields"], rename=True)  # type: ignore[misc]
            return record(*parts["fields"].values())
        case "object":
            return stored_class(parts["name"])._from_stored(parts["fields"])
    raise NewerFileError(f"a value of type {parts[TYPE]!r}")


def with_text_for_code(value: object) -> object:
    """`value`, with each part that a file cannot hold, such as a function, replaced by text that names it."""
    if isinstance(value, Mapping):
        return {key: with_text_for_code(item) for key, item in value.items()}
    if isinstance(value, list | tuple) and not hasattr(value, "_asdict"):
        return (list if isinstance(value, list) else tuple)(map(with_text_for_code, value))
    try:
        with zipfile.ZipFile(io.BytesIO(), "w") as trial:
            encode(value, trial)
    except SuqError:
        return f"<function {value.__name__}>" if callable(value) and hasattr(value, "__name__") else repr(value)
    return value


def stored_class(name: str) -> type[Stored]:
    if name not in STORED_CLASSES:
        raise NewerFileError(f"a {name!r}")
    return STORED_CLASSES[name]


def as_arrow(frame: pd.DataFrame) -> pa.Table:
    try:
        return pa.Table.from_pandas(frame)
    except pa.ArrowException as error:
        raise SuqError(f"A table cannot be saved unless the labels in each column are of one type: {error}") from None


def _field_names(cls: type) -> dict[str, str]:
    return {field.name.lstrip("_"): field.name for field in dataclasses.fields(cls)}


def _record_fields(value: object) -> dict[str, object] | None:
    if dataclasses.is_dataclass(value):
        return {field.name: getattr(value, field.name) for field in dataclasses.fields(value)}
    if isinstance(value, tuple) and hasattr(value, "_asdict"):
        return dict(value._asdict())
    return None


def _array_bytes(array: np.ndarray) -> bytes:
    if array.dtype.isbuiltin == 2:  # A type added to NumPy, such as bfloat16, would come back as raw bytes.
        raise SuqError(f"An array of {array.dtype} cannot be saved. Use one of NumPy's own types, such as float32.")
    buffer = io.BytesIO()
    np.save(buffer, array, allow_pickle=False)
    return buffer.getvalue()


def _array(content: bytes) -> np.ndarray:
    return np.load(io.BytesIO(content), allow_pickle=False)


def _table_bytes(frame: pd.DataFrame) -> bytes:
    table = as_arrow(frame)
    buffer = io.BytesIO()
    with pa.ipc.new_stream(buffer, table.schema) as writer:
        writer.write_table(table)
    return buffer.getvalue()
