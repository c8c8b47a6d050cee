"""Finding the table among the rows of a sheet: its header, its columns, and where it ends."""

import dataclasses
import itertools
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import ReadOptions, check_size, fold
from suq_jax.io.summaries import find_summaries
from suq_jax.io.writing import unescape

HEAD_ROWS = 200
"""The header is looked for in this many rows."""
_CHUNK_CELLS = 200_000
_PADDING = " \t\r\n\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_MOST_ROWS_LISTED = 5


@dataclasses.dataclass(frozen=True)
class Columns:
    names: list[str]
    """Empty for a column with no heading."""
    cells: list[pa.Array]
    rows: np.ndarray
    """Each row's number in the file, as a spreadsheet would show it."""
    separator: str | None = None


def tidy(text: pa.Array) -> pa.Array:
    return pc.utf8_trim(text.fill_null(""), _PADDING)


def count_matches(rows: list[list[str]], expect: Collection[str]) -> int:
    """The most expected names that any one row holds."""
    wanted = set(map(fold, expect))
    return max((len(wanted.intersection(map(fold, row))) for row in rows), default=0) if wanted else 0


def to_columns(
    rows: Iterator[list[str]],
    name: str,
    options: ReadOptions,
    expect: Collection[str],
    separator: str | None = None,
) -> Columns:
    """Take the columns below the header, without blank rows and without columns that hold nothing at all."""
    skipped = (options.header_row or 1) - 1
    rows = itertools.islice(rows, skipped, None)
    head = [[cell.strip(_PADDING) for cell in row] for row in itertools.islice(rows, HEAD_ROWS)]
    if not any(map(any, head[:1] if options.header_row else head)):
        raise SuqError(f"{name} has nothing in row {skipped + 1}." if options.header_row else f"{name} is empty.")
    position = 0 if options.header_row else _find_header(head, expect)
    header = head[position]
    first = skipped + position + 2
    check_size(name, columns=len(header))
    cells, starts, widths = _flatten(itertools.chain(head[position + 1 :], rows), name, len(header))

    # A running count of the filled cells tells how many any stretch of a row holds.
    filled = np.zeros(len(cells) + 1, np.int32)
    np.cumsum(np.asarray(pc.not_equal(cells, "")), out=filled[1:])
    beyond = filled[starts + widths] > filled[starts + np.minimum(widths, len(header))]
    if beyond.any():
        row = int(beyond.argmax())
        raise SuqError(
            f"{name}, row {first + row}: there are {widths[row]} cells, but the header in row {first - 1} has "
            f"{len(header)}. Put quotes around a cell that holds the separator, or give --separator or "
            "--header-row."
        )
    kept = np.flatnonzero(filled[starts + widths] > filled[starts])
    starts = starts[kept]
    widths = widths[kept]
    names = []
    columns = []
    for index, heading in enumerate(header):
        column = cells.take(pa.array(starts + index, mask=widths <= index)).fill_null("")
        if heading or pc.any(pc.not_equal(column, "")).as_py():
            names.append(unescape(heading) if separator else heading)
            columns.append(_unescaped(column) if separator else column)
    return without_summaries(Columns(names, columns, first + kept, separator), name, is_sheet=True)


def _find_header(head: list[list[str]], expect: Collection[str]) -> int:
    """The first row with the most expected names and, among those, with as many cells as the data have."""
    counts = [sum(map(bool, row)) for row in head]
    body = [count for count in counts if count]
    typical = float(np.median(body[len(body) // 2 :]))

    def score(position: int) -> tuple[int, bool, bool]:
        row = head[position]
        unnamed_index = len(row) > 1 and not row[0] and bool(row[1])
        return count_matches([row], expect), counts[position] + unnamed_index >= typical, any(row)

    return max(range(len(head)), key=score)


def _flatten(rows: Iterator[list[str]], name: str, width: int) -> tuple[pa.Array, np.ndarray, np.ndarray]:
    """Every cell in one array, and each row's start and length. Only a chunk is ever held as Python strings."""
    chunks = [pa.array([], pa.large_string())]
    lengths = [np.zeros(0, np.int64)]
    count = 0
    while chunk := list(itertools.islice(rows, 1 + _CHUNK_CELLS // width)):
        count += len(chunk)
        check_size(name, rows=count, columns=width)
        nested = pa.array(chunk, pa.large_list(pa.large_string()))
        chunks.append(tidy(nested.flatten()))
        lengths.append(np.asarray(nested.value_lengths()))
    widths = np.concatenate(lengths)
    return pa.concat_arrays(chunks), np.cumsum(widths) - widths, widths


def _unescaped(cells: pa.Array) -> pa.Array:
    marked = pc.starts_with(cells, "'")
    if not pc.any(marked).as_py():
        return cells
    return pc.replace_with_mask(cells, marked, pa.array(map(unescape, cells.filter(marked).to_pylist()), cells.type))


def without_summaries(table: Columns, name: str, index: pa.Array | None = None, *, is_sheet: bool = False) -> Columns:
    """Leave out rows of totals and averages, aloud. `index` holds row labels that are not among the columns."""
    certain, doubtful = find_summaries(table.cells if index is None else [index, *table.cells], is_sheet=is_sheet)

    def listed(labels: dict[int, str]) -> str:
        rows = [f"row {table.rows[row]} ({label!r})" for row, label in labels.items()]
        more = len(rows) - _MOST_ROWS_LISTED
        return ", ".join(rows[:_MOST_ROWS_LISTED]) + (f" and {more:,} more" if more > 0 else "")

    if doubtful:
        warn(f"{name}: {listed(doubtful)} may sum up the other rows, but was read as data. If it does, delete it.")
    if not certain:
        return table
    warn(f"{name}: left out as a summary of the other rows: {listed(certain)}. If that is data, rename it.")
    kept = np.delete(np.arange(len(table.rows)), list(certain))
    return dataclasses.replace(table, cells=[cells.take(kept) for cells in table.cells], rows=table.rows[kept])
