"""Numbers in sentences."""

import math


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
