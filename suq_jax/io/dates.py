"""Dates and timestamps in the usual spellings. One spelling must fit the whole column."""

import datetime
import re

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from suq_jax.core.errors import SuqError
from suq_jax.io.options import ReadOptions
from suq_jax.io.quantities import BadCell, matches, parse_clock

_MONTHS = "jan|feb|mar|apr|may|jun|jul|aug|sep|oct|nov|dec"
_TIMESTAMP = (
    r"(?i)^(?P<date>.*?)(?:[t ,]+(?P<clock>\d{1,2}:\d{2}(?::\d{2}(?:[.,]\d+)?)?(?: ?[ap]\.?m\.?)?)"
    r" ?(?P<zone>z|utc|gmt|[-+]\d{2}(?::?\d{2})?)?)?$"
)
_OTHER_CLOCKS = (
    r"^(.{6,}?\d)(?:[T _:-]| at )(\d\d?)[.:](\d\d)[.:](\d\d)",
    r"^(\d{4}-?\d\d-?\d\d)[T _](\d\d)(\d\d)(\d\d)?",
)
"""As in 07Mar2024:13:16:00, 2024-03-07-13.16.00 and 20240307T131600."""
_ISO = r"^\d{4}-\d{2}-\d{2}([T ]|$)"
_DATE_LIKE = (
    rf"(?i)^(\pL+,? )?(\d{{8}}T\d{{4}}|\d{{4}}-\d{{2}}$|\d+[-/.] ?\d+[-/.] ?\d+|\d+\pL*[-/. ]*({_MONTHS})\pL*[-/., ]*\d"
    rf"|({_MONTHS})\pL*[-/. ]+\d+\pL*[-/., ]+\d|({_MONTHS})\pL*[- ]\d{{4}}$)"
)
_UNAMBIGUOUS = ["%Y %m %d", "%d %b %Y", "%b %d %Y", "%Y %b %d", "%d %b %y", "%b %d %y", "%Y %m", "%b %Y"]
_DAY_FIRST = ["%d %m %Y", "%d %m %y"]
_MONTH_FIRST = ["%m %d %Y", "%m %d %y"]
_SERIAL_DAYS = (20_000, 80_000)
_UNIX_SECONDS = (6e8, 5e9)
"""The ranges, some decades either side of now, in which a bare number can be a date."""
_YEARS = (1950, 2100)
_DIGIT_RUNS = {10: "%Y%m%d%H", 12: "%Y%m%d%H%M", 14: "%Y%m%d%H%M%S"}


def looks_like_date(text: pa.Array) -> np.ndarray:
    return matches(text, _DATE_LIKE)


def parse_times(text: pa.Array, options: ReadOptions) -> tuple[np.ndarray, np.ndarray]:
    """The times as written (NaT where unreadable), and their offsets from UTC in minutes (NaN where none).

    >>> str(parse_times(pa.array(["31 Jan 2024 2:30 pm"]), ReadOptions())[0][0])
    '2024-01-31T14:30:00.000000'
    """
    text = pc.replace_substring(text, "\n", " ")
    if options.date_format is None and not matches(text, r"\d[T ,]+\d{1,2}:\d\d").any():
        for spelling in _OTHER_CLOCKS:
            text = pc.replace_substring_regex(text, spelling, r"\1 \2:\3:\4")
        text = pc.replace_substring_regex(text, ":$", "")
    fields = pc.extract_regex(text, _TIMESTAMP)
    dates, clock, zones = (pc.struct_field(fields, name) for name in ("date", "clock", "zone"))
    spelled = options.date_format
    if spelled is not None and re.search("%[HIMSTXcs]", spelled):
        whole = _with_format(pd.Series(np.asarray(text)), spelled)
        if not np.isnat(whole).all() or not matches(text, _ISO).any():
            return whole, np.full(len(text), np.nan)
        spelled = None
    dates = dates.dictionary_encode()
    zones = zones.dictionary_encode()
    index = np.asarray(dates.indices)
    try:
        days = _parse_dates(pd.Series(np.asarray(dates.dictionary), dtype=object), spelled, options.day_first)
    except BadCell as bad:
        raise BadCell(np.argmax(index == bad.position), bad.problem) from None
    seconds = np.where(np.asarray(pc.equal(clock, "")), 0.0, parse_clock(clock))
    seconds[seconds > 86_400] = np.nan
    offsets = np.array([_offset(zone) for zone in zones.dictionary.to_pylist()])
    return days[index] + as_timedelta(seconds), offsets[np.asarray(zones.indices)]


def from_numbers(values: np.ndarray) -> np.ndarray:
    """The reading that fits the most values; NaT for the others.

    A number is a spreadsheet's serial day, to the nearest second; Unix time in seconds, milliseconds, microseconds or
    nanoseconds; or a run of digits such as 202403040930.
    """
    is_serial = (_SERIAL_DAYS[0] < values) & (values < _SERIAL_DAYS[1])
    readings = [
        np.datetime64("1899-12-30", "us") + as_timedelta((np.where(is_serial, values, np.nan) * 86_400).round())
    ]
    for digits, layout in _DIGIT_RUNS.items():
        year = values / 10 ** (digits - 4)
        if (fits := (_YEARS[0] <= year) & (year < _YEARS[1]) & (values == np.floor(values))).any():
            text = np.where(fits, values, 0).astype(np.int64).astype(str)
            readings.append(_with_format(pd.Series(text, dtype=object), layout))
    for per_second in (1, 1e3, 1e6, 1e9):
        seconds = values / per_second
        is_unix = (_UNIX_SECONDS[0] < seconds) & (seconds < _UNIX_SECONDS[1])
        readings.append(np.datetime64("1970-01-01", "us") + as_timedelta(np.where(is_unix, seconds, np.nan)))
    return min(readings, key=lambda times: np.isnat(times).sum())


def as_timedelta(seconds: np.ndarray) -> np.ndarray:
    whole = np.round(np.nan_to_num(seconds) * 1e6).astype(np.int64).astype("m8[us]")
    return np.where(np.isnan(seconds), np.timedelta64("NaT", "us"), whole)


def _parse_dates(dates: pd.Series, spelled: str | None, day_first: bool | None) -> np.ndarray:
    if spelled is not None:
        days = _with_format(dates, spelled)
        # The date cells of a workbook arrive as ISO text, however the sheet displays them.
        return _with_format(dates, "%Y-%m-%d") if np.isnat(days).all() else days
    words = dates.map(_words)
    layouts = _UNAMBIGUOUS + {True: _DAY_FIRST, False: _MONTH_FIRST, None: _DAY_FIRST + _MONTH_FIRST}[day_first]
    if day_first is None and dates.str.fullmatch(r"\d\d-\d\d-\d\d").any():
        layouts.append("%y %m %d")
    readings = [_with_format(words, layout) for layout in layouts]
    fewest = min(np.isnat(days).sum() for days in readings)
    best, *others = [days for days in readings if np.isnat(days).sum() == fewest]
    # Nobody writes the month first with dots, and the day-first reading comes first.
    if fewest == (dates == "").sum() and not dates.str.contains(".", regex=False).any():
        for other in others:
            if (differs := (other != best) & ~np.isnat(best)).any():
                one, another = (f"{pd.Timestamp(days[differs][0]):%d %B %Y}" for days in (best, other))
                raise BadCell(
                    differs.argmax(),
                    f"could be {one} or {another}. Give --day-first, --month-first or --date-format",
                )
    return best


def _words(date: str) -> str:
    """The day, month and year alone, with one space between them."""
    date = re.sub(r"^(mon|tue|wed|thu|fri|sat|sun)[a-z]*|(?<=\d)(st|nd|rd|th)\b", "", date.lower())
    date = re.sub(rf"({_MONTHS})[a-z]*", r" \1 ", date)
    date = re.sub(r"^(\d{4})(\d\d)(\d\d)$", r"\1 \2 \3", date)
    return re.sub(r"[-/., 年月日]+", " ", date).strip()


def _with_format(text: pd.Series, layout: str) -> np.ndarray:
    try:
        if re.fullmatch(r"(%[yYmdHMS])+", layout):
            # A spreadsheet takes 050101 for a number, and `strptime` would read the 50101 it leaves as 1950.
            width = len(datetime.datetime(2000, 1, 1).strftime(layout))
            text = text.str.replace(r"[.,]0{1,2}$", "", regex=True).str.zfill(width)
        times = pd.to_datetime(text.where(text.str.contains(r"\d"), None), format=layout, errors="coerce")
    except (ValueError, re.error) as error:
        raise SuqError(f"--date-format {layout!r} cannot be used: {error}") from None
    return times.dt.tz_localize(None).to_numpy("datetime64[us]")


def _offset(zone: str) -> float:
    if not zone[1:2].isdigit():
        return 0.0 if zone else np.nan
    minutes = 60 * int(zone[1:3]) + int(zone[3:].lstrip(":") or 0)
    return -minutes if zone[0] == "-" else minutes
