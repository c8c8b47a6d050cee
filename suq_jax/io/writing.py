"""Writing files: never half of one, never over an input, and never a label as a formula."""

import contextlib
import os
import re
import secrets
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
FORMULA_START = r"'*[=+\-@\t\r]"
"""Text that a spreadsheet would evaluate gets an apostrophe, as does text that looks as if it already had."""
_PLAIN_NUMBER = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)([eE][+-]?\d+)?")


@contextlib.contextmanager
def atomic_write(path: "FilePath") -> Iterator[Path]:
    """Yield a temporary path to write to. It replaces `path` only once the block has finished."""
    target = Path(os.path.realpath(path))
    temporary = target.with_name(f".{target.stem[:40]}-{secrets.token_hex(4)}.partial{target.suffix}")
    try:
        if target.exists() and not target.is_file():
            raise SuqError(f"Cannot write {path}: it is not an ordinary file.")
        temporary.touch()
        yield temporary
        with temporary.open("rb+") as file:
            os.fsync(file.fileno())
        temporary.replace(target)
    except OSError as error:
        raise SuqError(f"Cannot write {path}: {error.strerror or error}.") from error
    finally:
        with contextlib.suppress(OSError):
            temporary.unlink()


def check_outputs(outputs: Iterable["FilePath"], inputs: Iterable["FilePath"]) -> None:
    """Refuse, before any work is done, an output that cannot be written or that would destroy an input."""
    sources = [Path(source) for source in inputs if os.path.exists(source)]
    seen = set()
    for output in map(Path, outputs):
        if output.exists() and any(output.samefile(source) for source in sources):
            raise SuqError(f"{output} is an input of this command and would be overwritten. Choose another name.")
        if output.is_dir():
            raise SuqError(f"Cannot write {output}: it is a folder.")
        if not output.parent.is_dir():
            raise SuqError(f"Cannot write {output}: the folder {output.parent} does not exist.")
        if output.resolve() in seen:
            raise SuqError(f"{output} is named for two outputs. Give each its own file.")
        seen.add(output.resolve())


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
            for name in escaped.columns:
                if escaped[name].dtype.kind == "O":
                    escaped[name] = escaped[name].map(_escape)
            escaped.to_csv(temporary, sep="," if suffix == ".csv" else "\t", index=False, lineterminator="\n")


def _escape(cell: object) -> object:
    risky = isinstance(cell, str) and re.match(FORMULA_START, cell) and not _PLAIN_NUMBER.fullmatch(cell)
    return f"'{cell}" if risky else cell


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
