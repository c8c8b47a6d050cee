"""Numbers, counts and lists in sentences."""

import datetime
import math
from collections.abc import Iterable


def format_alike(*values: float, spread: float) -> list[str]:
    """`values` with enough digits to show a difference of `spread` to about three figures."""
    size = max(map(abs, values))
    if spread <= 0 or not math.isfinite(spread):
        return [f"{value:.6g}" for value in values]
    decimals = 2 - math.floor(math.log10(spread))
    if decimals > 8 or size >= 1e12:
        digits = min(16, max(2, decimals + math.floor(math.log10(size or spread))))
        return [f"{value:.{digits}e}" for value in values]
    return [f"{value:.{max(0, decimals)}f}" for value in values]


def format_interval(level: float, estimate: float, low: float, high: float) -> str:
    texts = format_alike(estimate, low, high, spread=high - low)
    return f"{texts[0]}, {100 * level:g}% interval {texts[1]} to {texts[2]}"


def counted(count: int, noun: str) -> str:
    return f"{count:,} {noun}{'' if count == 1 else 's'}"


def label(item: object) -> str:
    """A timestamp at midnight stands for its date."""
    return str(item).removesuffix(" 00:00:00") if isinstance(item, datetime.datetime) else str(item)


def listing(items: Iterable[object], most: int = 6) -> str:
    """The first few of `items`, and how many more there are."""
    names = [label(item) for item in items]
    if len(names) > most:
        return f"{', '.join(names[:most])} and {len(names) - most} more"
    return ", ".join(names) or "none"
