"""A table inside a gzip, bzip2, xz or zip file."""

import bz2
import gzip
import io
import lzma
import re
import zipfile
import zlib
from collections.abc import Callable
from pathlib import PurePosixPath
from typing import IO

from suq_jax.core.errors import SuqError

MAX_UNPACKED_BYTES = 2**30
ZIP_SIGNATURE = b"PK\x03\x04"
_BLOCK_BYTES = 2**24
_STREAMS: dict[bytes, Callable[[IO[bytes]], io.BufferedIOBase]] = {
    rb"\x1f\x8b": lambda packed: gzip.GzipFile(fileobj=packed),
    rb"BZh[1-9]1AY&SY": bz2.BZ2File,
    rb"\xfd7zXZ\x00": lzma.LZMAFile,
}
_DAMAGE = (OSError, EOFError, ValueError, RuntimeError, zlib.error, lzma.LZMAError, zipfile.BadZipFile)
"""What the unpackers raise. A password or an unknown method gives a RuntimeError."""


def unpacked(data: bytes, name: str) -> bytes:
    """The one file that `data` holds, or `data` itself if it is not packed. A workbook is a zip file, and stays one."""
    try:
        for signature, reader in _STREAMS.items():
            if re.match(signature, data):
                return _read_within_limit(reader(io.BytesIO(data)), name)
        if data.startswith(ZIP_SIGNATURE) and zipfile.is_zipfile(io.BytesIO(data)):
            with zipfile.ZipFile(io.BytesIO(data)) as archive:
                if "[Content_Types].xml" not in archive.namelist():
                    member = _only_member(archive, name)
                    _check_size(member.file_size, name)
                    return _read_within_limit(archive.open(member), name)
    except SuqError:
        raise
    except _DAMAGE as error:
        raise SuqError(f"{name} cannot be unpacked. It is damaged, cut short or has a password: {error}") from None
    return data


def _only_member(archive: zipfile.ZipFile, name: str) -> zipfile.ZipInfo:
    """Apart from folders, and the hidden files that macOS adds."""
    files = [member for member in archive.infolist() if not member.filename.endswith("/")]
    files = [member for member in files if not PurePosixPath(member.filename).name.startswith(".")]
    if "mimetype" in archive.namelist():
        raise SuqError(f"{name} is an OpenDocument file. Save it as .xlsx or CSV.")
    if len(files) != 1:
        listed = ", ".join(member.filename for member in files[:5])
        raise SuqError(f"{name} holds {len(files)} files ({listed}). Unpack the one that has the table.")
    return files[0]


def _read_within_limit(file: IO[bytes] | io.BufferedIOBase, name: str) -> bytes:
    """The size is measured first, keeping nothing, because a small file can unpack to more than memory holds."""
    with file:
        size = 0
        while block := file.read(_BLOCK_BYTES):
            size += len(block)
            _check_size(size, name)
        file.seek(0)
        return file.read(size)


def _check_size(size: int, name: str) -> None:
    if size > MAX_UNPACKED_BYTES:
        raise SuqError(
            f"{name} unpacks to more than {MAX_UNPACKED_BYTES:,} bytes, the limit for a packed table. "
            "Unpack it first, or cut it down."
        )
