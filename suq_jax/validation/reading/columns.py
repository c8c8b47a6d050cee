"""Which columns of a wide table are replications, and which are a year, a latitude or the observation itself.

Replications are exchangeable, so a column that lies far from the others cannot be one. Columns that are numbered
alike, such as m1, m2 and m3, are taken on trust, and the rest are held against them.
"""

import re
from collections.abc import Hashable, Mapping

import numpy as np
import pandas as pd
import scipy
from jaxtyping import Float
from pandas.api.types import is_numeric_dtype

from suq_jax.core.errors import warn
from suq_jax.core.formatting import listing
from suq_jax.io.options import fold
from suq_jax.io.repeats import numbers_runs
from suq_jax.validation.reading.repeats import COINCIDENCE, is_copy

_DESCRIPTION = re.compile(
    r"(.* )?(year|quarter|month|week|weekday|day|doy|date|hour|epoch|index|id|station|site|lat|latitude|lon|longitude"
    r"|elev|elevation|altitude|lead|leadtime|lead time|horizon)|time|period|unnamed: \d+"
)
_STATISTIC = re.compile(
    r"((ens|ensemble|sim|forecast) ?)?(mean|average|avg|median|min|max|sd|std|stdev|var|variance|spread|total|sum"
    r"|error|residual|bias)"
)
_FAR = 8
"""How many times as far from the replications as they lie from each other a column must be."""
_FEWEST_EPOCHS = 5
_VARIED = 5
"""Replications with so many distinct values are not constant by chance."""
_MOSTLY = 0.8
_ROUNDING = 0.05
"""How far rounding may move a value, in standard deviations of its column."""
_MOST_COMPARED = 50


def replication_columns(table: pd.DataFrame, observed: pd.Series) -> list[Hashable]:
    """The columns to use. `observed` has the table's rows. A numeric column that is left out gets a warning."""
    values = {name: column for name in table if (column := _as_numbers(table[name])) is not None}
    unfit: dict[Hashable, str] = {}

    def leave_out(reasons: Mapping[Hashable, str | None]) -> None:
        found = {name: reason for name, reason in reasons.items() if reason is not None}
        if len(found) < len(values):  # A table of nothing else is meant as it stands.
            unfit.update(found)
            for name in found:
                del values[name]

    real = _as_numbers(observed)
    if real is not None and len(real) == len(table):
        leave_out(dict.fromkeys(_observations(values, real, observed.name), "it is the observation"))
    alike = _numbered_alike(values, observed.name)
    others = [name for name in values if name not in alike]
    leave_out({name: "by its name" for name in others if _describes_rows(name)})
    leave_out({name: "by its name" for name in others if _STATISTIC.fullmatch(fold(str(name)))})
    others = [name for name in others if name in values]
    leave_out({name: _misfit(name, values, alike) for name in others})
    if unfit:
        warn(
            f"These columns cannot be replications, and are left out: "
            f"{listing(f'{name} ({reason})' for name, reason in unfit.items())}. The replications are "
            f"{listing(values)}. To choose, name them with --simulated, or in Python pass an array."
        )
    if descriptive := [name for name in others if name in values and _describes_rows(name)]:
        warn(f"The only replications are {listing(descriptive)}, which by name describe the epochs.")
    if odd := [name for name in others if alike and name in values and _is_often_extreme(name, values, alike)]:
        warn(
            f"{listing(odd)} counts among the replications, but lies outside {listing(alike)} too often to be one "
            "of them. Leave it out of the table, or name the replications with --simulated."
        )
    return list(values)


def _as_numbers(column: pd.Series) -> Float[np.ndarray, " epochs"] | None:
    """None for dates and labels. A column of numbers with some stray text counts, so that the text gets an error."""
    if is_numeric_dtype(column):
        return column.to_numpy(float, na_value=np.nan)
    if column.dtype.kind in "mM":
        return None
    numbers = pd.to_numeric(column.astype(object), errors="coerce")
    return numbers.to_numpy(float, na_value=np.nan) if 2 * numbers.count() >= column.count() else None


def _describes_rows(name: Hashable) -> bool:
    return _DESCRIPTION.fullmatch(fold(str(name))) is not None or numbers_runs(name)


def _observations(values: dict[Hashable, np.ndarray], real: np.ndarray, name: Hashable) -> list[Hashable]:
    """The observation's own column, and a copy of it under another name, which may be rounded."""
    found: list[Hashable] = [name] if name in values and is_copy(values[name], real) else []
    copies = []
    for other, column in values.items():
        known = np.isfinite(column) & np.isfinite(real)
        if other != name and len(np.unique(real[known])) > 2 * _VARIED and _is_rounded(column[known], real[known]):
            copies.append(other)
    return found + copies if len(copies) == 1 else found  # Several are the replications of a twin that is exact.


def _is_rounded(one: np.ndarray, other: np.ndarray) -> bool:
    """Whether either is the other, to so many decimals that no forecast could be as close."""
    if abs(one - other).max() > _ROUNDING * other.std():
        return False
    pairs = [(one, other), (other, one)]
    return np.array_equal(one, other) or any(np.array_equal(a, b.round(n)) for a, b in pairs for n in range(7))


def _numbered_alike(values: dict[Hashable, np.ndarray], observed: Hashable) -> list[Hashable]:
    """Of the sets of names that differ only in a number: the one named after the observation, or else the largest."""
    families: dict[str, list[Hashable]] = {}
    for name in values:
        # pandas renames the repeats of a heading "run" to "run.1" and "run.2".
        if re.search(r"\d", str(name)) or f"{name}.1" in values:
            families.setdefault(re.sub(r"[\d.]+", "", fold(str(name))), []).append(name)

    def rank(stem: str) -> tuple[bool, bool, int]:
        varies = any(np.fmin.reduce(values[name]) < np.fmax.reduce(values[name]) for name in families[stem])
        return fold(str(observed)) in stem.split(), varies, len(families[stem])

    # "Unnamed: 0" has a number too.
    stems = [stem for stem, members in families.items() if len(members) > 1 and not stem.startswith("unnamed")]
    return families[max(stems, key=rank)] if stems else []


def _beside(
    name: Hashable, values: dict[Hashable, np.ndarray], alike: list[Hashable]
) -> tuple[Float[np.ndarray, " epochs"], Float[np.ndarray, "epochs others"]]:
    """A column and those that it is held against, in the epochs where all are known."""
    others = (alike or [other for other in values if other != name])[:_MOST_COMPARED]
    block = np.column_stack([values[column] for column in (name, *others)])
    block = block[np.isfinite(block).all(axis=1)]
    return block[:, 0], block[:, 1:]


def _misfit(name: Hashable, values: dict[Hashable, np.ndarray], alike: list[Hashable]) -> str | None:
    column, others = _beside(name, values, alike)
    if len(column) < _FEWEST_EPOCHS or not others.size:
        return None
    distinct = np.median([len(np.unique(other)) for other in others.T])
    steps = np.unique(np.diff(column))
    if len(steps) == 1 and distinct >= _VARIED and np.ptp(np.diff(others, axis=0), axis=0).all():
        return "it is constant" if steps[0] == 0 else "it counts the rows"
    if others.shape[1] < 2:
        return None
    if np.ptp(others, axis=1).all() and (abs(column - others.mean(axis=1)) < _ROUNDING * others.std(axis=1)).all():
        return "it is their mean" if alike else None
    # The nearest neighbour, since some of the others may be no replications either.
    nearest = abs(others - column[:, None]).mean(axis=0).min()
    apart = abs(others[:, :, None] - others[:, None, :]).mean(axis=0) + np.diag(np.full(others.shape[1], np.inf))
    usual = np.quantile(apart.min(axis=1), 0.5, method="lower")
    distance = np.median(abs(column - np.median(others, axis=1)))
    is_far = usual > 0 and min(nearest, distance) > _FAR * usual and np.mean(others != column[:, None]) > _MOSTLY
    return "it lies far from the others" if is_far else None


def _is_often_extreme(name: Hashable, values: dict[Hashable, np.ndarray], alike: list[Hashable]) -> bool:
    column, others = _beside(name, values, alike)
    outside = int(((column < others.min(axis=1)) | (column > others.max(axis=1))).sum())
    chance = scipy.special.bdtrc(outside - 1, len(column), 2 / (others.shape[1] + 1))
    return bool(outside > len(column) / 2 and chance < COINCIDENCE)
