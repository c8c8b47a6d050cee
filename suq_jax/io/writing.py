"""Writing files: never half of one, never over an input, and never a label as a formula."""

import contextlib
import csv
import os
import re
import secrets
import shutil
import stat
import tempfile
from collections.abc import Iterable, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

from suq_jax.core.errors import SuqError

if TYPE_CHECKING:
    import pandas as pd

    from suq_jax.core.types import FilePath

TABLE_SUFFIXES = (".csv", ".tsv", ".xlsx", ".parquet")
SHEET_ROWS = 1_048_575
SHEET_COLUMNS = 16_384
PARTIAL = ".partial"
"""Marks what is still being written."""
_FORMULA_START = r"'*[=+\-@\t\r]"
"""Text that a spreadsheet would evaluate gets an apostrophe, as does text that looks as if it already had."""
PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@contextlib.contextmanager
def atomic_write(path: "FilePath") -> Iterator[Path]:
    """Yield a temporary path to write to. Once the block has finished it replaces `path`, with its permissions."""
    with _temporary_beside(path) as (temporary, target):
        old = target.stat() if target.exists() else None
        if old is not None:
            with contextlib.suppress(OSError):
                temporary.chmod(stat.S_IRUSR | stat.S_IWUSR)  # The old file may be private.
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        if old is not None:
            _copy_permissions(old, temporary)
        temporary.replace(target)


@contextlib.contextmanager
def atomic_folder(folder: Path) -> Iterator[Path]:
    """Yield a temporary folder to write to. Its files move into `folder` once the block has finished, all or none."""
    with _reporting(folder), contextlib.ExitStack() as undo:
        for absent in reversed([path for path in (folder, *folder.parents) if not path.exists()]):
            absent.mkdir(exist_ok=True)
            undo.callback(_remove_if_empty, absent)
        temporary = Path(tempfile.mkdtemp(prefix=".", suffix=PARTIAL, dir=folder))
        undo.callback(shutil.rmtree, temporary, ignore_errors=True)
        yield temporary
        for file in sorted(temporary.iterdir()):
            undo.callback((folder / file.name).unlink, missing_ok=True)
            file.replace(folder / file.name)
        temporary.rmdir()
        undo.pop_all()


def _remove_if_empty(folder: Path) -> None:
    with contextlib.suppress(OSError):
        folder.rmdir()


@contextlib.contextmanager
def _reporting(path: "FilePath") -> Iterator[None]:
    try:
        yield
    except OSError as error:
        raise SuqError(f"Cannot write {path}: {error.strerror or error}.") from error


@contextlib.contextmanager
def _temporary_beside(path: "FilePath") -> Iterator[tuple[Path, Path]]:
    """A new empty file that lasts as long as the block, and the file that `path` leads to."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}{PARTIAL}{target.suffix}")
    try:
        with _reporting(path):
            if os.path.exists(path) and not target.is_file():
                raise SuqError(f"Cannot write {path}: it is not an ordinary file.")
            temporary.touch()
            yield temporary, target
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def _copy_permissions(old: os.stat_result, path: Path) -> None:
    """As far as the user's rights and the file system allow."""
    if hasattr(os, "chown"):
        for owner, group in ((-1, old.st_gid), (old.st_uid, -1)):
            with contextlib.suppress(OSError):
                os.chown(path, owner, group)
    with contextlib.suppress(OSError):
        path.chmod(stat.S_IMODE(old.st_mode))


def check_outputs(outputs: Iterable["FilePath"], inputs: Iterable["FilePath"]) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would destroy an input."""
    sources = [Path(source) for source in inputs if os.path.exists(source)]
    seen = set()
    for output in map(Path, outputs):
        with _reporting(output):
            if output.exists() and any(output.samefile(source) for source in sources):
                raise SuqError(f"{output} is an input of this command and would be overwritten. Choose another name.")
            if output.is_dir():
                raise SuqError(f"Cannot write {output}: it is a folder.")
            if not output.parent.is_dir():
                raise SuqError(f"Cannot write {output}: the folder {output.parent} does not exist.")
        # Permission bits do not tell of read-only mounts or full disks. Only writing does.
        with _temporary_beside(output) as (temporary, target):
            temporary.write_bytes(b"\0")
        if target in seen:
            raise SuqError(f"{output} is named for two outputs. Give each its own file.")
        seen.add(target)


def check_folder(folder: Path) -> None:
    """Refuse, before any work is done, a folder that cannot be made or written to."""
    with _reporting(folder):
        nearest = next(path for path in (folder, *folder.absolute().parents) if path.exists())
        with tempfile.TemporaryFile(dir=nearest, buffering=0) as file:
            file.write(b"\0")


def check_table_path(path: "FilePath") -> str:
    """The suffix of `path`, if it is one that `write_table` knows."""
    suffix = Path(path).suffix.lower()
    if suffix not in TABLE_SUFFIXES:
        raise SuqError(f"Cannot tell which format to write to {path}. End it in {', '.join(TABLE_SUFFIXES)}.")
    return suffix


def write_table(frame: "pd.DataFrame", path: "FilePath") -> None:
    """Write the columns of `frame` in the format that the suffix names. Labels stay text in a spreadsheet."""
    suffix = check_table_path(path)
    with atomic_write(path) as temporary:
        if suffix == ".parquet":
            frame.to_parquet(temporary, index=False)
        elif suffix == ".xlsx":
            _write_sheet(frame, temporary)
        else:
            escaped = frame.rename(columns=_escape)
            labels = [name for name in escaped.columns if escaped[name].dtype.kind == "O"]
            for name in labels:
                escaped[name] = escaped[name].map(_escape)
            # Before Python 3.13 the writer does not quote a carriage return, which then ends the row.
            has_returns = any("\r" in str(cell) for name in labels for cell in escaped[name].unique())
            quoting = csv.QUOTE_NONNUMERIC if has_returns else csv.QUOTE_MINIMAL
            separator = "," if suffix == ".csv" else "\t"
            escaped.to_csv(temporary, sep=separator, index=False, lineterminator="\n", quoting=quoting)


def _escape(cell: object) -> object:
    risky = isinstance(cell, str) and re.match(_FORMULA_START, cell) and not PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


def unescape(cell: str) -> str:
    """The text that a cell of a delimited file stands for."""
    return cell[1:] if _escape(cell[1:]) == cell != "" else cell


def _write_sheet(frame: "pd.DataFrame", path: Path) -> None:
    import pandas as pd
    from openpyxl.utils.exceptions import IllegalCharacterError

    if len(frame) > SHEET_ROWS or len(frame.columns) > SHEET_COLUMNS:
        raise SuqError(
            f"A table of {len(frame):,} rows and {len(frame.columns):,} columns does not fit in a worksheet. "
            "Write .csv or .parquet."
        )
    with pd.ExcelWriter(path, engine="openpyxl") as writer:
        try:
            frame.to_excel(writer, index=False)
        except IllegalCharacterError:
            raise SuqError("A label holds a control character, which xlsx cannot store. Write .csv.") from None
        for row in writer.book.active.iter_rows():
            for cell in row:
                if cell.data_type in ("f", "e"):
                    cell.data_type = "s"
