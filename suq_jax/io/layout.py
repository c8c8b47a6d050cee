"""Finding the table among the rows of a sheet: its header, its columns, and where it ends."""

import dataclasses
import itertools
import re
from collections.abc import Collection, Iterator

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from suq_jax.core.errors import SuqError, warn
from suq_jax.io.options import ReadOptions, check_size, fold
from suq_jax.io.writing import FORMULA_START

HEAD_ROWS = 200
"""The header is looked for in this many rows."""
_CHUNK_CELLS = 200_000
_PADDING = " \t\r\n\0\x1a\xa0\u2009\u200b\u202f\u3000\ufeff"
_TOTAL = re.compile(r"(grand )?totals?:?|sum:?", re.IGNORECASE)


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
            names.append(re.sub(f"^'({FORMULA_START})", r"\1", heading) if separator else heading)
            columns.append(column)
    return _without_total(Columns(names, columns, first + kept, separator), name)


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


def _without_total(table: Columns, name: str) -> Columns:
    """A last row headed "Total" would otherwise pass for one more observation."""
    if len(table.rows) < 2:
        return table
    column = next(cells for cells in table.cells if cells[-1].as_py())
    label = column[-1].as_py()
    if not _TOTAL.fullmatch(label) or pc.sum(pc.equal(column, label)).as_py() > 1:
        return table
    warn(f"{name}, row {table.rows[-1]}: the last row starts with {label!r}, so it was left out.")
    return dataclasses.replace(table, cells=[cells[:-1] for cells in table.cells], rows=table.rows[:-1])
