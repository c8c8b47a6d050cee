"""The one reader of users' tables. A column is interpreted only when asked for, as the type asked for."""

import contextlib
import dataclasses
import functools
import os
import re
import unicodedata
from collections.abc import Callable, Collection, Hashable, Iterator
from difflib import get_close_matches
from pathlib import Path
from typing import TypeAlias

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from suq_jax.core.errors import SuqError, check_choice, warn
from suq_jax.io import clocks, dates, quantities
from suq_jax.io.formats import read_file, read_frame, spell
from suq_jax.io.layout import Columns
from suq_jax.io.options import SECONDS_PER, ReadOptions, fold
from suq_jax.io.repeats import numbers_runs, repeated_runs
from suq_jax.io.suspects import suspects

_SAMPLE_ROWS = 2000
"""Enough to tell what kind of column it is. Every cell is still checked when the column is read."""
_MOST_COLUMNS_LISTED = 20
_FEWEST_TERMS = 4
"""Totals are common in tables, so that even a short sum is worth a warning."""

TableLike: TypeAlias = "str | os.PathLike[str] | pd.DataFrame | Table"


class AmbiguousNumbers(SuqError):
    """A column holds numbers, but its decimal mark cannot be told."""


def read_table(source: TableLike, options: ReadOptions | None = None, expect: Collection[str] = ()) -> "Table":
    """Read a CSV, TSV, xlsx or Parquet file, packed or not, or wrap a DataFrame.

    `expect` holds the names of columns that will be asked for. They help to find the header under title rows.

    >>> read_table(pd.DataFrame({"Wait ": ["0:01:30", "45"]})).durations("wait").tolist()
    [90.0, 45.0]
    """
    if isinstance(source, Table):
        return source
    options = options or ReadOptions()
    if isinstance(source, pd.DataFrame):
        name = "The table"
        columns = read_frame(source, "The table")
    elif isinstance(source, str | os.PathLike):
        name = str(source)
        columns = read_file(Path(source), options, expect)
    else:
        raise SuqError(f"A table must be a path or a DataFrame, not {type(source).__name__}.")
    if not len(columns.rows):
        raise SuqError(f"{name} has no rows below its header.")
    return Table(name, columns, options)


class Table:
    """Named columns that remember where each cell came from. `blanks=True` lets empty cells through."""

    def __init__(self, name: str, content: Columns, options: ReadOptions) -> None:
        self.name = name
        self._content = content
        self._options = options
        self.columns = tuple(heading or f"column {index + 1}" for index, heading in enumerate(content.names))
        self._positions: dict[str, list[int]] = {}
        for position, column in enumerate(self.columns):
            self._positions.setdefault(fold(column), []).append(position)
        self._whole = self

    def __len__(self) -> int:
        return len(self._content.rows)

    def __contains__(self, name: str) -> bool:
        return fold(str(name)) in self._positions

    def find(self, name: str) -> str:
        """The table's own spelling of a column's name."""
        return self.columns[self._position(name)]

    def select(self, rows: np.ndarray) -> "Table":
        """The rows that a mask or indices pick."""
        index = np.arange(len(self))[rows]
        cells = [column.take(index) for column in self._content.cells]
        content = dataclasses.replace(self._content, cells=cells, rows=self._content.rows[index])
        selected = Table(self.name, content, self._options)
        selected._whole = self._whole
        return selected

    def without_repeated_runs(self, submodels: Collection[str]) -> "Table":
        """For a table of numbered runs: without the rows that list an earlier run again, aloud."""
        numbering: list[Hashable] = [position for position, name in enumerate(self.columns) if numbers_runs(name)]
        if not numbering:
            return self
        named: list[Hashable] = [
            self._position(name) for name in (*submodels, "configuration", "state") if name in self
        ]
        runs = pd.DataFrame({position: cells.to_pandas() for position, cells in enumerate(self._content.cells)})
        again = repeated_runs(runs, named, numbering)
        if not again.any():
            return self
        warn(f"{self.name}: {again.sum():,} rows repeat an earlier run, with its number. They are left out.")
        return self.select(~again)

    def error(self, position: int | np.integer, name: str, problem: str) -> SuqError:
        row = self._content.rows[position]
        return SuqError(f"{self.name}, row {row}, column {self.find(name)!r}: {problem.rstrip('.')}.")

    def numeric_columns(self) -> list[str]:
        """The named columns that hold mostly numbers or durations, so that a typo is reported and hides no column."""

        def is_numeric(cells: pa.Array) -> bool:
            if _is_text(cells):
                return _mostly(
                    lambda text: quantities.looks_numeric(text) | quantities.looks_like_duration(text), cells
                )
            return _is_number(cells) or pa.types.is_duration(cells.type)

        named = zip(self._content.names, self._content.cells, strict=True)
        return [name for name, cells in named if name and is_numeric(cells)]

    def holds_dates(self, name: str) -> bool:
        cells = self._cells(name)
        return pa.types.is_timestamp(cells.type) or (_is_text(cells) and _mostly(dates.looks_like_date, cells))

    def holds_clock_times(self, name: str) -> bool:
        return _mostly(quantities.looks_like_clock, _as_text(self._cells(name)[:_SAMPLE_ROWS]))

    def as_written(self, name: str) -> np.ndarray:
        """Strings, with nothing but their padding removed."""
        return np.asarray(self._text(name), dtype=object)

    def labels(self, name: str, *, blanks: bool = False) -> np.ndarray:
        """Strings. A whole number is the same label however it was stored."""
        encoded = self._text(name).dictionary_encode()
        distinct = [self._label(text) for text in encoded.dictionary.to_pylist()]
        labels = np.array(distinct, dtype=object)[np.asarray(encoded.indices)]
        if not blanks and "" in distinct:
            raise self.error(int(np.argmax(labels == "")), name, "the cell is empty")
        return labels

    def numbers(self, name: str, *, blanks: bool = False, screen: bool = True) -> np.ndarray:
        """Finite floats. H:MM:SS counts as seconds, 5% as 0.05, and true and false as 1 and 0.

        Leave `screen` off where the numbers go to something that looks for `suspects` itself.
        """
        values = self._quantities(name, None, blanks, "a number")
        if screen:
            self._warn_of_suspects(name, values)
        return values

    def durations(self, name: str, *, unit: str | None = None, blanks: bool = False) -> np.ndarray:
        """Seconds, from H:MM:SS or from numbers of `unit`, which is seconds unless given."""
        if unit is not None:
            check_choice("unit", unit, SECONDS_PER)
        seconds = self._quantities(name, unit, blanks, "a duration (a number or H:MM:SS)")
        self._warn_of_suspects(name, seconds / SECONDS_PER[unit or "s"])
        if unit in ("min", "h") and clocks.looks_like_minutes_and_seconds(self._plain_numbers(name)):
            warn(
                f"{self.name}, column {self.find(name)!r}: the decimals never reach .60, so 2.30 may stand for 2:30. "
                f"It was read as 2.3 {unit}. If that is wrong, write it with a colon."
            )
        return seconds

    def clock(self, name: str, *, unit: str | None = None, blanks: bool = False) -> np.ndarray:
        """Seconds since midnight, from H:MM[:SS] with or without AM and PM, 0830, 8.30, or numbers of `unit`."""
        text = quantities.plain(self._text(name))
        numbers = self._plain_numbers(name)
        time_format = self._options.time_format
        if time_format is None:
            padded = text.filter(quantities.matches(text, r"^0\d+$"))
            time_format, other = clocks.find_format(numbers, unit, pc.max(pc.utf8_length(padded)).as_py() or 0)
            if other is not None:
                warn(
                    f"{self.name}, column {self.find(name)!r}: the times of day were read as with --time-format "
                    f"{time_format}, but could be {other}. Write them as H:MM, or give that flag."
                )
        written = quantities.parse_clock(quantities.with_colons(text))
        seconds = np.where(np.isnan(numbers), written, clocks.to_seconds(numbers, time_format)).round(3)
        bad = ~((seconds >= 0) & (seconds <= SECONDS_PER["d"]))
        advice = "" if np.isnan(numbers[bad]).all() else f" in the format {time_format!r}. Give --time-format"
        self._check(name, bad, blanks, f"a time of day{advice}")
        return seconds

    def times(self, name: str, *, blanks: bool = False) -> np.ndarray:
        """Dates or timestamps, on the clock in which they are written: an offset from UTC is ignored."""
        return self.times_and_offsets(name, blanks=blanks)[0]

    def times_and_offsets(self, name: str, *, blanks: bool = False) -> tuple[np.ndarray, np.ndarray]:
        """`times`, and their offsets from UTC in minutes, NaN where none is written."""
        cells = self._cells(name)
        offsets = np.full(len(self), np.nan)
        if pa.types.is_timestamp(cells.type):
            times = np.asarray(pc.local_timestamp(cells)).astype("M8[us]")
            if cells.type.tz is not None:
                offsets = (times - np.asarray(cells).astype("M8[us]")) / np.timedelta64(1, "m")
        else:
            text = quantities.plain(self._text(name))
            with self._locating(name):
                times, offsets = dates.parse_times(pc.if_else(quantities.is_blank(text), "", text), self._options)
            if np.isnat(times).all() and self._options.date_format is None:
                times = dates.from_numbers(self._plain_numbers(name))
        spelled = self._options.date_format
        what = f"a date in the format {spelled}" if spelled else "a date in a known spelling. Give --date-format"
        if spelled is None and not np.isnat(times).all():
            what = "a date spelled like the others in its column"
        self._check(name, np.isnat(times), blanks, what)
        return times, offsets

    def keys(self, name: str) -> pd.Index:
        """Values by which to match rows with another table's: times, numbers, clock times or labels."""
        cells = self._cells(name)
        if self.holds_dates(name) or self._options.date_format is not None:
            times, offsets = self.times_and_offsets(name)
            if np.isnan(offsets).all():
                return pd.DatetimeIndex(times)
            self._check(name, np.isnan(offsets), False, "given an offset from UTC, as other rows are")
            return pd.DatetimeIndex(times - dates.as_timedelta(60 * offsets), tz="UTC")
        text = self._text(name)
        if quantities.matches(text, r"^-?\d{1,18}$").all():
            return pd.Index(np.asarray(text.cast(pa.int64())))
        if _is_number(cells) or _mostly(quantities.looks_numeric, text):
            values = self.numbers(name, screen=False)
            is_whole = (values == values.round()).all() and abs(values).max() < 2**53
            return pd.Index(values.astype(np.int64) if is_whole else values)
        if self.holds_clock_times(name):
            seconds = quantities.parse_clock(quantities.plain(text))
            self._check(name, np.isnan(seconds), False, "a time")
            return pd.TimedeltaIndex(dates.as_timedelta(seconds))
        return pd.Index(self.labels(name), dtype=object)

    def _warn_of_suspects(self, name: str, values: np.ndarray) -> None:
        for position, problem in suspects(values, fewest_terms=_FEWEST_TERMS):
            warn(str(self.error(position, name, problem)))

    def _position(self, name: str) -> int:
        name = str(name)
        found = self._positions.get(fold(name), [])
        found = [position for position in found if self.columns[position] == name.strip()] or found
        if len(found) > 1:
            raise SuqError(f"{self.name} has {len(found)} columns named {name!r}. Give each its own name.")
        if found:
            return found[0]
        if nearest := get_close_matches(fold(name), list(self._positions), n=3):
            names = [repr(self.columns[self._positions[near][0]]) for near in nearest]
            raise SuqError(f"{self.name} has no column {name!r}. Did you mean {' or '.join(names)}?")
        listed = ", ".join(repr(column[:40]) for column in self.columns[:_MOST_COLUMNS_LISTED])
        if len(self.columns) > _MOST_COLUMNS_LISTED:
            listed += ", ..."
        raise SuqError(
            f"{self.name} has no column {name!r}. Its columns are {listed}. "
            "If those are not the names, give --header-row or --separator."
        )

    def _cells(self, name: str) -> pa.Array:
        return self._content.cells[self._position(name)]

    def _text(self, name: str) -> pa.Array:
        return _as_text(self._cells(name))

    def _label(self, text: str) -> str:
        text = unicodedata.normalize("NFC", text).replace("\xa0", " ")
        return re.sub(r"^(-?\d+)(\.0+|,0)$", r"\1", text)

    def _quantities(self, name: str, unit: str | None, blanks: bool, what: str) -> np.ndarray:
        values = self._plain_numbers(name) * SECONDS_PER[unit or "s"]
        if not np.isfinite(values).all():
            text = quantities.plain(self._text(name))
            with self._locating(name):
                values = np.where(np.isnan(values), quantities.parse_durations(text, unit), values)
            values[quantities.matches(text, "(?i)^true$")] = 1
            values[quantities.matches(text, "(?i)^false$")] = 0
            self._check(name, ~np.isfinite(values), blanks, what)
        return values

    def _plain_numbers(self, name: str) -> np.ndarray:
        cells = self._cells(name)
        if _is_number(cells):
            return np.asarray(cells.cast(pa.float64(), safe=False))
        text = quantities.plain(self._text(name))
        return quantities.parse_numbers(text, self._options.decimal or self._whole._decimal_mark(name))

    def _decimal_mark(self, name: str) -> str:
        """From the column's own cells; failing that from the other columns; failing that from the separator."""
        text = quantities.plain(self._text(name))
        points, commas = quantities.decimal_mark_counts(text)
        if points or commas:
            return "," if commas > points else "."
        doubtful = quantities.has_ambiguous_mark(text)
        if not doubtful.any():
            return "."
        if len(self._marks_in_use) == 1:
            return self._marks_in_use[0]
        if self._content.separator in (",", None):
            return "."
        # Where every cell has three digits after the separator's customary mark, those are decimals.
        customary = "," if self._content.separator == ";" else "."
        if (quantities.matches(text, f"[{customary}]") | quantities.is_blank(text)).all():
            return customary
        position = int(doubtful.argmax())
        problem = (
            f"in {text[position].as_py()!r} the mark could set off thousands or decimals. "
            "Give --decimal point or --decimal comma"
        )
        raise AmbiguousNumbers(str(self.error(position, name, problem)))

    @functools.cached_property
    def _marks_in_use(self) -> list[str]:
        samples = [cells[:_SAMPLE_ROWS] for cells in self._content.cells if _is_text(cells)]
        numeric = [quantities.plain(cells) for cells in samples if _mostly(quantities.looks_numeric, cells)]
        counts = np.sum([quantities.decimal_mark_counts(cells) for cells in numeric] or [(0, 0)], axis=0)
        return [mark for mark, count in zip(".,", counts, strict=True) if count]

    def _check(self, name: str, bad: np.ndarray, blanks: bool, what: str) -> None:
        if not bad.any():
            return
        text = self._text(name)
        bad = bad & ~quantities.is_blank(text) if blanks else bad
        if bad.any():
            position = int(bad.argmax())
            others = int(bad.sum()) - 1
            cell = text[position].as_py()
            problem = f"{cell[:60]!r} is not {what}" if cell else "the cell is empty"
            if others:
                problem += f". The column has {others:,} more such {'cell' if others == 1 else 'cells'}"
            raise self.error(position, name, problem)

    @contextlib.contextmanager
    def _locating(self, name: str) -> Iterator[None]:
        try:
            yield
        except quantities.BadCell as bad:
            cell = self._text(name)[bad.position].as_py()
            raise self.error(bad.position, name, f"{cell!r} {bad.problem}") from None


def _as_text(cells: pa.Array) -> pa.Array:
    if _is_text(cells) or pa.types.is_integer(cells.type):
        return cells.cast(pa.large_string()).fill_null("")
    encoded = cells.dictionary_encode(null_encoding="encode")
    return pa.array(map(spell, encoded.dictionary.to_pylist()), pa.large_string()).take(encoded.indices)


def _is_text(cells: pa.Array) -> bool:
    return bool(pa.types.is_large_string(cells.type))


def _is_number(cells: pa.Array) -> bool:
    return bool(pa.types.is_integer(cells.type) or pa.types.is_floating(cells.type))


def _mostly(test: Callable[[pa.Array], np.ndarray], text: pa.Array) -> bool:
    """Whether at least half of the cells that are filled pass `test`."""
    filled = quantities.plain(text.filter(~quantities.is_blank(text))[:_SAMPLE_ROWS])
    return len(filled) > 0 and bool(test(filled).mean() >= 0.5)
