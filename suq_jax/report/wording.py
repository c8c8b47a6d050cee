"""Names and numbers as the plots and pages show them."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, TypeAlias

import numpy as np
import pandas as pd

from suq_jax.core.errors import RESERVED_NAMES, SuqError

if TYPE_CHECKING:
    from suq_jax.analysis.monte_carlo import MonteCarloError

Labels: TypeAlias = Sequence[object] | np.ndarray | pd.Index | pd.Series


def percent(share: float) -> str:
    """Never rounded to none or all."""
    return "<1%" if 0 < share < 0.005 else ">99%" if 0.995 <= share < 1 - 1e-12 else f"{share:.0%}"


def confidence(level: float) -> str:
    return f"{100 * level:g}%"


def epoch_names(count: int, epochs: Labels | None) -> list[str]:
    """Timestamps are written to the day, the minute or in full, whichever they all need."""
    labels = pd.Index(range(count) if epochs is None else epochs)
    if len(labels) != count:
        raise SuqError(f"`epochs` needs one label for each of the {count} states, but has {len(labels)}.")
    if isinstance(labels, pd.DatetimeIndex) and not labels.hasnans:
        wall_clock = labels.tz_localize(None)
        for unit, pattern in (("D", "%Y-%m-%d"), ("min", "%Y-%m-%d %H:%M")):
            if (wall_clock == wall_clock.floor(unit)).all():
                return list(labels.strftime(pattern))
    if isinstance(labels, pd.TimedeltaIndex):
        return [str(label).removeprefix("0 days ") for label in labels]
    return [str(label) for label in labels]


def element_axes(shape: tuple[int, ...]) -> dict[str, int]:
    """What tables call the axes of an array KPI, with their lengths."""
    return {"element" if len(shape) == 1 else f"element_{axis}": length for axis, length in enumerate(shape)}


def element_names(kpi: str, shape: tuple[int, ...]) -> list[str]:
    """Such as `queue[3]`, in the order of the flattened array. A number has just the KPI's name."""
    return [f"{kpi}[{','.join(map(str, index))}]" for index in np.ndindex(shape)] if shape else [kpi]


def error_of_ends(errors: "MonteCarloError") -> str:
    """To follow an interval."""
    return f" (Monte Carlo error of the ends {_two_figures(errors.ends)})" if errors.ends else ""


def error_of_shares(errors: "MonteCarloError") -> str:
    """To follow a ranking's heading."""
    return f" (Monte Carlo error up to {percent(errors.shares)})" if errors.shares > 0 else ""


def describe_errors(errors: "MonteCarloError") -> str:
    """A sentence, unless there are none."""
    if not errors.ends:
        return ""
    in_shares = f", and up to {percent(errors.shares)} in a share" if errors.shares > 0 else ""
    return f"Monte Carlo error: {_two_figures(errors.ends)} at the interval's ends{in_shares}."


def _two_figures(value: float) -> str:
    return f"{float(f'{value:.2g}'):g}"


def ranked(table: pd.DataFrame) -> pd.DataFrame:
    """An attribution with its submodels in falling order of share, and then interaction and noise."""
    sources, rest = sources_and_rest(table)
    return pd.concat([sources.sort_values("share", ascending=False, kind="stable"), rest])


def sources_and_rest(table: pd.DataFrame) -> tuple[pd.DataFrame, pd.DataFrame]:
    """An attribution's rows of submodels; and those of the noise and, where it has one, the interaction."""
    is_source = ~table.index.isin(RESERVED_NAMES)
    return table[is_source], table[~is_source]


def leading(table: pd.DataFrame, most: int) -> tuple[pd.DataFrame, int]:
    """A ranked attribution with at most `most` rows of submodels, and how many of those are single submodels.

    The smallest are added up in one row, which has no bounds.
    """
    table = ranked(table)
    sources, last = sources_and_rest(table)
    if len(sources) <= most:
        return table, len(sources)
    rest = sources.iloc[most - 1 :]
    others = rest[["variance", "share"]].sum().to_frame(f"{len(rest)} others").T
    return pd.concat([sources.iloc[: most - 1], others, last]), most - 1
