"""A result as one Parquet file.

The file's table is the result's `to_frame()`, for any tool to read, or else its stored field `ROWS`. Its metadata
holds the other fields as JSON, their arrays, and a checksum of both. Version 1 could hold only a `Result`, and its JSON
has no "$type".
"""

import base64
import importlib.metadata
import io
import json
import os
import zipfile
import zlib
from typing import TYPE_CHECKING

import pyarrow as pa
import pyarrow.parquet as pq

import suq_jax
from suq_jax.core.errors import SuqError, warn
from suq_jax.core.types import FilePath
from suq_jax.io.writing import atomic_write
from suq_jax.results.encoding import NewerFileError, Stored, as_arrow, decode, encode, stored_class

if TYPE_CHECKING:
    from suq_jax.results.base import BaseResult

FORMAT_VERSION = 2
ROWS = "$rows"
_JSON_KEY = b"suq_jax"
_ARCHIVE_KEY = b"suq_jax.arrays"
_CHECKSUM_KEY = b"suq_jax.crc32"
_HEADER = ("format_version", "result_type", "rows_are_stored", "packages")
_PACKAGES = ("suq_jax", "jax", "jaxlib", "numpy", "scipy", "pandas", "pyarrow")
_MOST_METADATA_BYTES = 2**31 - 1
"""All that Parquet allows. pyarrow's default is 100 MB."""


def write_result(result: "BaseResult", path: FilePath) -> None:
    if os.fspath(path).lower().endswith((".csv", ".tsv", ".xlsx", ".json")):
        warn(f"{os.fspath(path)} will hold Parquet, whatever its name. For another format, write `to_frame()`.")
    fields = result._stored_fields()
    header = {
        "format_version": FORMAT_VERSION,
        "result_type": result._stored_as,
        "rows_are_stored": ROWS in fields,
        "packages": {name: importlib.metadata.version(name) for name in _PACKAGES},
    }
    assert not fields.keys() & header.keys()
    table = as_arrow(fields.pop(ROWS) if ROWS in fields else result.to_frame().rename(columns=str))
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w") as archive:
        text = json.dumps(header | {name: encode(value, archive) for name, value in fields.items()}).encode()
    arrays = base64.b64encode(buffer.getvalue())
    schema = table.schema.with_metadata(table.schema.metadata | {_JSON_KEY: text})
    with atomic_write(path) as temporary, pq.ParquetWriter(temporary, schema, write_page_checksum=True) as writer:
        writer.write_table(table)
        # Kept out of the schema, of which the file has two copies.
        writer.add_key_value_metadata({_ARCHIVE_KEY: arrays, _CHECKSUM_KEY: _checksum(text, arrays)})


def read_result(path: FilePath) -> Stored:
    try:
        with open(path, "rb") as file:
            parquet = pq.ParquetFile(
                file, page_checksum_verification=True, thrift_string_size_limit=_MOST_METADATA_BYTES
            )
            table = parquet.read()
            metadata = parquet.metadata.metadata or {}
    except (FileNotFoundError, IsADirectoryError, PermissionError) as error:
        raise SuqError(f"Cannot open {path}: {error.strerror}.") from None
    except (OSError, ValueError, pa.ArrowException) as error:
        raise SuqError(f"{path} is truncated, damaged or not a Parquet file: {error}") from None
    if _JSON_KEY not in metadata:
        raise SuqError(f"{path} was not written by a result's `save`. For another tool's table, use `analyze`.")
    try:
        return _rebuilt(table, metadata)
    except NewerFileError as error:
        raise SuqError(f"{path} holds {error}, which this suq_jax cannot read. Upgrade suq_jax to open it.") from None
    except (KeyError, TypeError, ValueError, IndexError, zipfile.BadZipFile, pa.ArrowException) as error:
        raise SuqError(f"{path} is damaged, or was edited after it was saved: {error!r}.") from error


def _rebuilt(table: pa.Table, metadata: dict[bytes, bytes]) -> Stored:
    content = json.loads(metadata[_JSON_KEY])
    version = content["format_version"]
    if version > FORMAT_VERSION:
        raise NewerFileError(f"format version {version}")
    fields = {name: value for name, value in content.items() if name not in _HEADER}
    if version == 1:
        content |= {"result_type": "Result", "rows_are_stored": True}
    elif metadata[_CHECKSUM_KEY] != _checksum(metadata[_JSON_KEY], metadata[_ARCHIVE_KEY]):
        raise ValueError("its checksum does not match")
    cls = _exported_class(content["result_type"])
    if version > 1:
        with zipfile.ZipFile(io.BytesIO(base64.b64decode(metadata[_ARCHIVE_KEY]))) as archive:
            fields = decode(fields, archive)
    if content["rows_are_stored"]:
        fields[ROWS] = table.to_pandas()
    return cls._from_stored(fields)


def _exported_class(name: str) -> type[Stored]:
    """A result is stored under its public name. Asking for that name imports its class, and those of its parts."""
    for package in (suq_jax, suq_jax.validation, suq_jax.optimization, suq_jax.queueing):
        getattr(package, name, None)
    return stored_class(name)


def _checksum(text: bytes, arrays: bytes) -> bytes:
    return b"%08x" % zlib.crc32(arrays, zlib.crc32(text))
