"""Working days and opening hours, as people write them."""

import re

import numpy as np

from suq_jax.core.errors import SuqError

HOUR = 3600.0
DAY = 24 * HOUR
MAX_PERIODS = 288
WEEKDAYS = ("monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday")
_DASH = "[-\u2013]"


def parse_days(days: str | None) -> list[int]:
    """Weekdays, Monday being 0.

    >>> parse_days("sun-tue,Friday")
    [0, 1, 4, 6]
    """
    chosen: set[int] = set()
    for part in ("mon-sun" if days is None else str(days)).lower().split(","):
        names = [name.strip() for name in re.split(_DASH, part)]
        ends = [[day for day, full in enumerate(WEEKDAYS) if full.startswith(name)] for name in names]
        if len(ends) > 2 or any(len(found) != 1 for found in ends):
            raise SuqError(f"--days takes weekdays such as mon-fri or sat,sun, not {days!r}.")
        first = ends[0][0]
        last = ends[-1][0]
        chosen.update((first + step) % 7 for step in range((last - first) % 7 + 1))
    return sorted(chosen)


def parse_hours(hours: str) -> tuple[float, float]:
    """Opening and closing time. A night shift closes after 24:00.

    >>> parse_hours("7:30-24"), parse_hours("22-6")
    ((27000.0, 86400.0), (79200.0, 108000.0))
    """
    clock = r"\s*(\d{1,2})(?::([0-5]\d))?\s*"
    if found := re.fullmatch(clock + _DASH + clock, str(hours)):
        opens, closes = (HOUR * int(found[at]) + 60 * int(found[at + 1] or 0) for at in (1, 3))
        if opens < DAY and closes <= DAY and opens != closes:
            return opens, closes if closes > opens else closes + DAY
    raise SuqError(f"--hours takes an opening and a closing time such as 7-24 or 8:30-17:00, not {hours!r}.")


def period_edges(opens: float, closes: float, minutes: float) -> np.ndarray:
    """Periods of `minutes` from the opening. The last one may be shorter."""
    if not (closes - opens) / MAX_PERIODS <= 60 * minutes <= DAY:
        raise SuqError(f"--period must be at most a day and give at most {MAX_PERIODS} periods, not {minutes!r}.")
    return np.append(np.arange(opens, closes - 1e-6, 60 * minutes), closes)


def clock_text(seconds: float) -> str:
    minutes = round((seconds if seconds <= DAY else seconds - DAY) / 60)
    return f"{minutes // 60:02}:{minutes % 60:02}"
