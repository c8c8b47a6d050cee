"""Numbers that are probably no observations: a total without its label, or a code for a missing value."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Float

_NINES = (999, 999.9, 999.99, 9999, 9999.9, 99999, 999999, 9999999)
_MISSING_CODES = np.array([*_NINES, *np.negative(_NINES), -99, -99.9, -99.99, -32768])
_FEWEST_OTHERS = 5
_FAR = 3
"""How many times as large as every other value a code must be, unless it is the only negative one."""
_LAST_ROWS = 3


def suspects(values: Float[np.ndarray, " rows"], *, fewest_terms: int = 8) -> Iterator[tuple[int, str]]:
    """Their positions, and what to tell the user. A sum of under `fewest_terms` distinct values may be chance.

    >>> [position for position, _ in suspects(np.array([3.1, 2.4, -999.0, 5.0, 4.2, 3.3]))]
    [2]
    """
    if (position := _total(values, fewest_terms)) is not None:
        number = f"{values[position]:g}"
        yield position, f"{number} is the sum of the values above, but was read as data. If it is a total, delete it"
    if (position := _missing_code(values)) is not None:
        yield position, f"{values[position]:g} was read as a number. If it stands for a missing value, take it out"


def _total(values: Float[np.ndarray, " rows"], fewest_terms: int) -> int | None:
    for position in range(max(len(values) - _LAST_ROWS, fewest_terms), len(values)):
        terms = values[:position][np.isfinite(values[:position])]
        with np.errstate(over="ignore"):
            is_sum = np.isclose(values[position], terms.sum(), rtol=1e-4, atol=0)
        if is_sum and terms.min(initial=0) == 0 and len(np.unique(terms[terms > 0])) >= fewest_terms:
            return position
    return None


def _missing_code(values: Float[np.ndarray, " rows"]) -> int | None:
    extremes = np.array([np.fmin.reduce(values, initial=0), np.fmax.reduce(values, initial=0)])
    codes = extremes[np.isin(extremes, [_MISSING_CODES, _MISSING_CODES.astype(np.float32)])]
    if not len(codes):
        return None
    is_code = np.isin(values, codes)
    others = values[~is_code & np.isfinite(values)]
    if len(others) < _FEWEST_OTHERS:
        return None
    is_far = is_code & ((abs(values) > _FAR * abs(others).max()) | ((values < 0) & (others.min() >= 0)))
    return int(is_far.argmax()) if is_far.any() else None
