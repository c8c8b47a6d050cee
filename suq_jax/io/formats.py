"""From the bytes of a delimited file, a workbook or a Parquet file, or from a DataFrame, to named columns."""

import csv
import datetime
import io
import itertools
import numbers
import re
import warnings
import zipfile
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import pyarrow as pa

from suq_jax.core.errors import SuqError, check_choice
from suq_jax.io.archives import ZIP_SIGNATURE, unpacked
from suq_jax.io.decoding import find_encoding
from suq_jax.io.layout import HEAD_ROWS, Columns, count_matches, tidy, to_columns, without_summaries
from suq_jax.io.options import MAX_BYTES, ReadOptions, check_size
from suq_jax.io.summaries import MOST_COLUMNS, find_summaries

if TYPE_CHECKING:
    from openpyxl.worksheet._read_only import ReadOnlyWorksheet

_SEPARATORS = "\t;|,"
"""A comma comes last: it also turns up in numbers and in sentences."""
_TAR_SIGNATURES = (b"ustar\x00", b"ustar  \x00")
_TAR_SIGNATURE_AT = 257
_OTHER_FORMATS = {
    b"\xd0\xcf\x11\xe0": "an old .xls or a password-protected workbook. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "packed twice. Unpack it first",
    b"7z\xbc\xaf": "a 7z archive. Unpack it first",
    b"\x28\xb5\x2f\xfd": "compressed with zstd. Unpack it first",
    b"%PDF": "a PDF. Export the table as CSV or .xlsx",
}


def read_file(path: Path, options: ReadOptions, expect: Collection[str]) -> Columns:
    """The format is told from the content, since extensions are often wrong."""
    name = str(path)
    try:
        check_size(name, size=path.stat().st_size)
        with path.open("rb") as file:
            data = file.read() if path.is_file() else file.read(MAX_BYTES + 1)
    except OSError as error:
        raise SuqError(f"Cannot read {name}: {error.strerror or error}.") from None
    check_size(name, size=len(data))
    data = unpacked(data, name)
    if data.startswith(_TAR_SIGNATURES, _TAR_SIGNATURE_AT):
        raise SuqError(f"{name} is a tar archive. Unpack it first.")
    for signature, what in _OTHER_FORMATS.items():
        if data.startswith(signature):
            raise SuqError(f"{name} is {what}.")
    if data.startswith(b"PAR1") and (data.endswith(b"PAR1") or b"\0" in data[:HEAD_ROWS]):
        return _read_parquet(data, name)
    if data.startswith(ZIP_SIGNATURE):
        return _read_workbook(data, name, options, expect)
    return _read_delimited(data, name, options, expect)


def read_frame(frame: pd.DataFrame, name: str) -> Columns:
    """Columns keep their types. A named index counts as a column."""
    check_size(name, rows=len(frame), columns=frame.shape[1])
    levels = [level for level in frame.index.names if level is not None and level not in frame.columns]
    frame = frame.reset_index(levels) if levels else frame
    cells = [_typed(frame.iloc[:, position]) for position in range(frame.shape[1])]
    columns = Columns([str(column).strip() for column in frame.columns], cells, np.arange(len(frame)) + 1)
    # `frame.loc["Total"] = frame.sum()` puts the label in the index.
    is_labelled = frame.index.nlevels == 1 and frame.index.dtype.kind == "O"
    return without_summaries(columns, name, _typed(frame.index.to_series()) if is_labelled else None)


def ordinary_rows(frame: pd.DataFrame, name: str) -> np.ndarray:
    """The positions of the rows that are no totals or averages. The others get a warning."""
    return without_summaries(Columns([], _with_labels(frame), np.arange(len(frame)) + 1), name).rows - 1


def summary_labels(frame: pd.DataFrame) -> list[str]:
    """Those of the rows that are, or may be, totals or averages."""
    certain, doubtful = find_summaries(_with_labels(frame), is_sheet=False)
    return list((certain | doubtful).values())


def _with_labels(frame: pd.DataFrame) -> list[pa.Array]:
    """The index's text and the first columns; or nothing, if there is no text that could name a summary."""
    levels = [frame.index.get_level_values(level).to_series() for level in range(frame.index.nlevels)]
    columns = [level for level in levels if level.dtype.kind == "O"]
    columns += [column for _, column in frame.iloc[:, :MOST_COLUMNS].items()]
    return list(map(_typed, columns)) if any(column.dtype.kind == "O" for column in columns) else []


def _typed(column: pd.Series) -> pa.Array:
    if isinstance(column.dtype, pd.CategoricalDtype):
        column = column.astype(object)
    is_typed = column.dtype.kind in "biufmM"
    if not is_typed and pd.api.types.infer_dtype(column) != "string":
        column = column.map(spell, na_action="ignore")
    cells = pa.array(column if is_typed else column.astype("string"), from_pandas=True)
    cells = cells.combine_chunks() if isinstance(cells, pa.ChunkedArray) else cells
    return cells if is_typed else tidy(cells.cast(pa.large_string()))


def spell(value: object, decimal: str = ".") -> str:
    """A typed cell as the text that reads back as the same value."""
    if value is None:
        return ""
    if isinstance(value, numbers.Real) and not isinstance(value, numbers.Integral):
        return repr(float(value)).removesuffix(".0").replace(".", decimal)
    if isinstance(value, datetime.timedelta):
        minutes, seconds = divmod(abs(value.total_seconds()), 60)
        sign = "-" if value.total_seconds() < 0 else ""
        return f"{sign}{minutes // 60:.0f}:{minutes % 60:02.0f}:{seconds:09.6f}"
    return str(value)


def _read_parquet(data: bytes, name: str) -> Columns:
    import pyarrow.parquet as pq

    try:
        file = pq.ParquetFile(pa.BufferReader(data))
        layout = file.metadata
        size = sum(layout.row_group(group).total_byte_size for group in range(layout.num_row_groups))
        check_size(name, size=size, rows=layout.num_rows, columns=layout.num_columns)
        frame = file.read().to_pandas()
    except (pa.ArrowException, OSError) as error:
        raise SuqError(f"{name} is a damaged or truncated Parquet file: {error}") from None
    return read_frame(frame, name)


def _read_workbook(data: bytes, name: str, options: ReadOptions, expect: Collection[str]) -> Columns:
    import openpyxl

    def rows(sheet: "ReadOnlyWorksheet") -> Iterator[list[str]]:
        sheet.reset_dimensions()  # Some programs declare a wrong size, which would cut the table short.
        for row in sheet.iter_rows(values_only=True):
            yield [spell(value, options.decimal or ".") for value in row]

    try:
        with zipfile.ZipFile(io.BytesIO(data)) as archive:
            check_size(name, size=sum(member.file_size for member in archive.infolist()))
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", module="openpyxl")  # They concern styles, never values.
            book = openpyxl.load_workbook(io.BytesIO(data), read_only=True, data_only=True)
            heads = {sheet.title: list(itertools.islice(rows(sheet), HEAD_ROWS)) for sheet in book.worksheets}
            return to_columns(rows(book[_choose_sheet(heads, name, options, expect)]), name, options, expect)
    except (SuqError, Warning):
        raise
    except Exception as error:  # openpyxl lets through whatever its zip and XML readers raise.
        raise SuqError(f"{name} is damaged, or is not an .xlsx workbook: {error}") from None


def _choose_sheet(heads: dict[str, list[list[str]]], name: str, options: ReadOptions, expect: Collection[str]) -> str:
    if options.sheet is not None:
        return check_choice("--sheet", options.sheet, list(heads))
    scores = {title: (count_matches(head, expect), any(map(any, head))) for title, head in heads.items()}
    best = [title for title, score in scores.items() if score == max(scores.values())]
    if len(best) > 1 and scores[best[0]][1]:
        raise SuqError(f"{name} has tables on the sheets {', '.join(map(repr, best))}. Choose one with --sheet.")
    return best[0]


def _read_delimited(data: bytes, name: str, options: ReadOptions, expect: Collection[str]) -> Columns:
    encoding = find_encoding(data, name, options.encoding, expect)

    def lines() -> Iterator[str]:
        return io.TextIOWrapper(io.BytesIO(data), encoding, newline="")

    head = [line[: csv.field_size_limit() // 2] for line in itertools.islice(lines(), HEAD_ROWS)]
    declared = re.match(r'"?sep=(.)"?\s*$', head[0], re.IGNORECASE) if head else None
    separator = options.separator or (declared[1] if declared else _find_separator(head, expect))

    def rows() -> Iterator[list[str]]:
        count = 0
        try:
            for row in csv.reader(lines(), delimiter=separator, skipinitialspace=True, strict=True):
                count += 1
                yield [] if declared and count == 1 else row
        except csv.Error as error:
            raise SuqError(
                f"{name}, row {count + 1}: a quotation mark is unclosed or out of place ({error})."
            ) from None

    return to_columns(rows(), name, options, expect, separator)


def _find_separator(head: list[str], expect: Collection[str]) -> str:
    """The one that reveals the expected names, and then the one that splits the most lines."""

    def score(separator: str) -> tuple[int, int]:
        rows = [next(csv.reader([line], delimiter=separator, skipinitialspace=True), []) for line in head]
        return count_matches(rows, expect), sum(len(row) > 1 for row in rows)

    scores = {separator: score(separator) for separator in _SEPARATORS}
    best = max(scores, key=scores.__getitem__)
    return best if scores[best][1] else ","
