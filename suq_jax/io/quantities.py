"""Numbers, durations and times of day, as people write them. What cannot be read comes back as NaN."""

from typing import SupportsInt

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from suq_jax.io.options import SECONDS_PER

_BLANK = r"(?i)^(|na|n/a|#n/a|nan|null|none|<na>|nat|0000-00-00( 00:00:00)?|\\n|-|\.|\x{2013}|\x{2014})$"
_NUMBER_LIKE = r"^[-+(\p{Sc} ]*[.,]?\d[\d.,' ]*([eE][-+]?\d+)?[-)%\p{Sc} ]*$"
_CLOCK = (
    r"(?i)^(?P<sign>-?)(?:(?P<days>\d+) days?,? )?(?P<first>\d+):(?P<second>[0-5]?\d)"
    r"(?::(?P<third>[0-5]?\d(?:[.,]\d+)?))? ?(?:(?P<half>[ap])\.?m\.?)?$"
)


class BadCell(Exception):
    """A problem at one position of a column. The table adds the file, row and column."""

    def __init__(self, position: SupportsInt, problem: str) -> None:
        self.position = int(position)
        self.problem = problem


def matches(text: pa.Array, pattern: str) -> np.ndarray:
    return np.asarray(pc.match_substring_regex(text, pattern))


def is_blank(text: pa.Array) -> np.ndarray:
    return matches(text, _BLANK)


def plain(text: pa.Array) -> pa.Array:
    """With full-width digits, no-break spaces, curly apostrophes and typographic minus signs as ASCII."""
    if pc.all(pc.string_is_ascii(text)).as_py():
        return text
    text = pc.utf8_normalize(text, "NFKC")
    return pc.replace_substring(pc.replace_substring(text, "\u2212", "-"), "\u2019", "'")


def looks_numeric(text: pa.Array) -> np.ndarray:
    """Wider than what can be read, so that "$5" is reported as a bad number and not passed over as a word."""
    return matches(text, _NUMBER_LIKE) & ~matches(text, r"^\d{1,4}\.\d{1,2}\.\d{1,4}$")


def looks_like_duration(text: pa.Array) -> np.ndarray:
    return matches(text, r"^-?(\d+ days?,? )?\d+:\d\d:\d\d([.,]\d+)?$")


def looks_like_clock(text: pa.Array) -> np.ndarray:
    return matches(text, _CLOCK)


def _number_pattern(decimal: str) -> str:
    thousands = ", '" if decimal == "." else ". '"
    ungrouped = rf"(\d+[{decimal}]?\d*|[{decimal}]\d+)([eE][-+]?\d+)?"
    grouped = rf"[1-9]\d{{0,2}}([{thousands}]\d{{3}})+([{decimal}]\d*)?"
    return rf"^[-+]?({ungrouped}|{grouped})( ?%)?$"


def decimal_mark_counts(text: pa.Array) -> tuple[int, int]:
    """How many cells make sense only with a decimal point, and how many only with a decimal comma."""
    point = matches(text, _number_pattern("."))
    comma = matches(text, _number_pattern(","))
    return int((point & ~comma).sum()), int((comma & ~point).sum())


def has_ambiguous_mark(text: pa.Array) -> np.ndarray:
    """Cells such as 1.234, which differ a thousandfold between the two conventions."""
    return matches(text, r"^[-+]?[1-9]\d{0,2}[.,]\d{3}( ?%)?$")


def parse_numbers(text: pa.Array, decimal: str) -> np.ndarray:
    """
    >>> parse_numbers(pa.array(["1.234,5", "12,5 %", "1.2.3"]), ",").tolist()
    [1234.5, 0.125, nan]
    """
    valid = pc.match_substring_regex(text, _number_pattern(decimal))
    digits = pc.replace_substring_regex(text, r"^\+|[, '%]" if decimal == "." else r"^\+|[. '%]", "")
    values = _floats(pc.if_else(valid, pc.replace_substring(digits, ",", "."), "nan"))
    return np.where(np.asarray(pc.ends_with(text, "%")), values / 100, values)


def parse_durations(text: pa.Array, unit: str | None) -> np.ndarray:
    """Seconds in H:MM:SS. With two fields, `unit` is that of the last.

    >>> parse_durations(pa.array(["1:02:03", "2:30"]), "s").tolist()
    [3723.0, 150.0]
    """
    seconds, is_short, half = _clock_fields(text)
    if is_short.any() and unit not in ("s", "min"):
        raise BadCell(
            is_short.argmax(),
            "could be minutes and seconds, or hours and minutes. Write H:MM:SS, or give --unit s or --unit min",
        )
    seconds = np.where(is_short & (unit == "s"), seconds / 60, seconds)
    return np.where(half == "", seconds, np.nan)


def with_colons(text: pa.Array) -> pa.Array:
    """Times of day such as 8h30, 8.30.15 and 8.30 pm, as `parse_clock` takes them."""
    text = pc.replace_substring_regex(text, r"^(\d{1,2})\.(\d\d)\.(\d\d)\b", r"\1:\2:\3")
    return pc.replace_substring_regex(text, r"(?i)^(\d{1,2})(?:\.| ?h ?)(\d\d(?: ?[ap]\.?m\.?)?)$", r"\1:\2")


def parse_clock(text: pa.Array) -> np.ndarray:
    """Seconds since midnight.

    >>> parse_clock(pa.array(["7:30", "12:00:05 AM", "1:00 pm"])).tolist()
    [27000.0, 5.0, 46800.0]
    """
    seconds, _, half = _clock_fields(text)
    noon = 12 * SECONDS_PER["h"]
    twelve_hour = np.where(seconds < noon + SECONDS_PER["h"], seconds % noon + noon * (half == "p"), np.nan)
    return np.where(half == "", seconds, twelve_hour)


def _clock_fields(text: pa.Array) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Seconds when read as H:MM[:SS], whether the seconds were left out, and "a", "p" or ""."""
    fields = pc.extract_regex(text, _CLOCK)
    valid = np.asarray(fields.is_valid())

    def field(name: str) -> pa.Array:
        return pc.struct_field(fields, name).fill_null("")

    seconds = np.zeros(len(text))
    for name, unit in [("days", "d"), ("first", "h"), ("second", "min"), ("third", "s")]:
        digits = pc.utf8_lpad(pc.replace_substring(field(name), ",", "."), 1, "0")
        seconds += SECONDS_PER[unit] * _floats(digits)
    seconds = np.where(np.asarray(pc.equal(field("sign"), "-")), -seconds, seconds)
    is_short = valid & np.asarray(pc.equal(field("third"), ""))
    return np.where(valid, seconds, np.nan), is_short, np.asarray(pc.ascii_lower(field("half")))


def _floats(text: pa.Array) -> np.ndarray:
    return np.asarray(text.cast(pa.float64()))
