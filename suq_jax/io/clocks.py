"""Times of day that are written as bare numbers: 830 may be 8:30, or so many seconds or minutes after midnight.

Hours and minutes give themselves away, since their last two digits never reach 60.
"""

import numpy as np
from jaxtyping import Float

from suq_jax.io.options import SECONDS_PER

_ENOUGH = 12
"""So many distinct numbers all end in 00 to 59 by chance twice in a thousand times."""
_MOST = 0.95
"""The share that a format must fit. A typo is then reported, and does not change how the rest are read."""
_HOURS_A_DAY = 24


def to_seconds(numbers: Float[np.ndarray, " rows"], time_format: str) -> Float[np.ndarray, " rows"]:
    """Seconds since midnight. NaN for a number that the format cannot give.

    >>> to_seconds(np.array([830.0, 875.0]), "hhmm").tolist()
    [30600.0, nan]
    """
    if time_format in SECONDS_PER:
        return numbers * SECONDS_PER[time_format]
    with np.errstate(invalid="ignore", over="ignore"):
        digits = (numbers * {"h.mm": 10_000, "hhmm": 100, "hhmmss": 1}[time_format]).round(6)
        hours, rest = np.divmod(digits, 10_000)
        minutes, seconds = np.divmod(rest, 100)
    is_valid = (minutes < 60) & (seconds < 60 if time_format == "hhmmss" else seconds == 0)
    return np.where(is_valid, 3600 * hours + 60 * minutes + seconds, np.nan)


def find_format(numbers: Float[np.ndarray, " rows"], unit: str | None, padded_to: int) -> tuple[str, str | None]:
    """The format to read, and another that the numbers leave possible.

    `unit` is the one that the caller expects. `padded_to` is the most digits of a cell with a leading zero, or 0.

    >>> find_format(np.array([830.0, 1415.0]), None, padded_to=4), find_format(np.array([30600.0, 51375.0]), None, 0)
    (('hhmm', None), ('s', None))
    """
    values = np.unique(numbers[np.isfinite(numbers)])
    expected = unit or "s"
    if not values.any():
        return expected, None

    def fits(time_format: str) -> bool:
        seconds = to_seconds(values, time_format)
        return bool(np.mean((seconds >= 0) & (seconds <= SECONDS_PER["d"])) >= _MOST)

    is_whole = not (values % 1).any()
    if values.max() <= 1 and (unit is None or (unit != "h" and not is_whole)):
        return "d", None
    if values.max() <= _HOURS_A_DAY and (unit in (None, "h") or not is_whole):
        hundredths = (100 * values).round() % 100
        if not fits("h.mm") or not (hundredths % 25).any():
            return "h", None
        is_evident = len(np.unique(hundredths)) >= _ENOUGH or not (hundredths % 15).any()
        return ("h.mm", None) if is_evident else ("h", "h.mm") if unit == "h" else ("h.mm", "h")

    digits = "hhmm" if fits("hhmm") and padded_to <= len("hhmm") else "hhmmss"
    if not is_whole or not fits(digits) or (unit == "ms" and not padded_to and len(values) < _ENOUGH):
        return expected, None
    # Round numbers of seconds within one stretch of 10,000 can all look like one hour's HHMMSS.
    is_varied = digits == "hhmm" or np.ptp(values // 10_000) > 0 or len(np.unique(values % 100)) >= _ENOUGH
    if padded_to == len(digits) or not fits(expected) or (len(values) >= _ENOUGH and is_varied):
        return digits, None
    return expected, digits if digits == "hhmm" and values.min() >= 100 else None


def looks_like_minutes_and_seconds(numbers: Float[np.ndarray, " rows"]) -> bool:
    """Whether durations such as 2.30 stand for 2:30: their decimals take many values, and none reaches 60."""
    hundredths = np.unique((100 * (numbers[np.isfinite(numbers)] % 1)).round(6))
    is_two_digits = not (hundredths % 1).any()
    return is_two_digits and len(hundredths) >= 2 * _ENOUGH and hundredths.max() < 60 and np.nanmax(numbers) > 2
