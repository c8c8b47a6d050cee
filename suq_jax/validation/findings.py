"""From test statistics to the rows of the table, with each finding in words."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from jaxtyping import Float

from suq_jax.core.formatting import listing
from suq_jax.results.encoding import Stored
from suq_jax.validation import wording
from suq_jax.validation.omnibus.procedure import Omnibus
from suq_jax.validation.transforms import normal_scores

ALL_KPIS = "all KPIs"
_SATURATING_SHIFT = 0.5
"""A shift of this many standard deviations crowds the ranks together, which would look like a lack of spread."""
_CLEAR_ERRORS = 2
"""A shift or a change of spread is named as the cause if it is this many standard errors."""


@dataclasses.dataclass(frozen=True)
class Row(Stored, stored_as="validation row"):
    kpi: str
    aspect: str
    statistic: float
    p_value: float
    rejected: bool
    finding: str
    secondary: bool = False
    """Whether another row's finding may be the cause of this one."""


def omnibus_rows(
    test: Omnibus, kpis: Sequence[str], transformed: Float[np.ndarray, "epochs kpis"], alpha: float
) -> list[Row]:
    """A row for each KPI, for the pair that is furthest off and each other rejected pair, and for all together."""
    p_values = {family: test.p_values(family) for family in test.statistics}
    shifts = np.nanmean(normal_scores(transformed), axis=0)
    rows = [_kpi_row(test, p_values, index, kpi, shifts[index], alpha) for index, kpi in enumerate(kpis)]
    if len(kpis) == 1:
        return rows
    faulty = {row.kpi for row in rows if row.rejected}
    pair_p = np.minimum(p_values["correlation"], p_values["tails"])
    order = np.argsort(pair_p, kind="stable")
    pairs = np.transpose(np.triu_indices(len(kpis), 1))
    for pair in order[: max(1, (pair_p <= alpha).sum())]:
        rows.append(_pair_row(test, p_values, pair, pairs[pair], kpis, faulty, alpha))
    return [*rows, _average_row(test, p_values, kpis, faulty, alpha)]


def _kpi_row(test: Omnibus, p_values: dict[str, np.ndarray], index: int, kpi: str, shift: float, alpha: float) -> Row:
    statistics = {aspect: float(test.statistics[aspect][index, 0]) for aspect in ("location", "spread", "shape")}
    statistics["location"] *= -1 if test.flipped[index] else 1
    p = {aspect: float(p_values[aspect][index]) for aspect in statistics}
    words = {
        "location": wording.location(kpi, statistics["location"] > 0),
        "spread": wording.spread(kpi, statistics["spread"] > 0),
        "shape": wording.shape(kpi),
    }
    found = [aspect for aspect in ("location", "spread") if p[aspect] <= alpha]
    if len(found) == 2 and statistics["spread"] < 0 and abs(shift) > _SATURATING_SHIFT:
        found.remove("spread")
    if not found and p["shape"] <= alpha:  # a large error in location or spread bends the shape too
        found.append("shape")
    aspect = min(found or p, key=p.__getitem__)
    finding = "; ".join(words[each] for each in found) or wording.NOTHING_FOUND
    return Row(kpi, aspect, statistics[aspect], min(p.values()), bool(found), finding)


def _pair_row(
    test: Omnibus,
    p_values: dict[str, np.ndarray],
    pair: int,
    indices: np.ndarray,
    kpis: Sequence[str],
    faulty: set[str],
    alpha: float,
) -> Row:
    first, second = (kpis[index] for index in indices)
    flipped = test.flipped[indices]
    p_value = float(min(p_values["correlation"][pair], p_values["tails"][pair]))
    if p_values["correlation"][pair] <= max(alpha, p_value):
        aspect = "correlation"
        statistic = float(test.statistics[aspect][pair, 0]) * (1 if flipped[0] == flipped[1] else -1)
        finding = f"the twin's correlation of {first} and {second} is too {'low' if statistic > 0 else 'high'}"
    else:
        aspect = "tails"
        part = int(np.abs(test.statistics["tails"][pair]).argmax())
        statistic = float(test.statistics[aspect][pair, part])
        ends = [("extreme", "low", "high")[part] if flip else ("extreme", "high", "low")[part] for flip in flipped]
        finding = (
            f"the twin has {ends[0]} {first} together with {ends[1]} {second} too "
            f"{'seldom' if statistic > 0 else 'often'}"
        )
    if causes := [kpi for kpi in (first, second) if kpi in faulty]:
        finding += f" (this may follow from the error in {' and '.join(causes)})"
    finding = finding if p_value <= alpha else wording.NOTHING_FOUND
    return Row(f"{first} & {second}", aspect, statistic, p_value, p_value <= alpha, finding, bool(causes))


def _average_row(
    test: Omnibus, p_values: dict[str, np.ndarray], kpis: Sequence[str], faulty: set[str], alpha: float
) -> Row:
    aspects = [aspect for aspect in ("location", "spread", "correlation", "tails") if f"average {aspect}" in p_values]
    p = {aspect: float(p_values[f"average {aspect}"][0]) for aspect in aspects}
    statistics = {aspect: float(max(test.statistics[f"average {aspect}"][0], key=abs)) for aspect in aspects}
    aspect = min(p, key=p.__getitem__)
    found = [each for each in aspects if p[each] <= alpha]
    if not found:
        finding = wording.NOTHING_FOUND
    elif faulty:
        finding = f"the KPIs are off on average, which the error in {listing(sorted(faulty))} may explain"
    else:
        finding = "; ".join(_average_words(test, each, statistics[each] > 0, np.array(kpis)) for each in found)
    return Row(ALL_KPIS, aspect, statistics[aspect], p[aspect], bool(found), finding, bool(faulty))


def _average_words(test: Omnibus, aspect: str, observed_is_more: bool, kpis: np.ndarray) -> str:
    if aspect == "correlation":
        return f"on average the twin's KPIs depend on each other too {'weakly' if observed_is_more else 'strongly'}"
    if aspect == "tails":
        return "on average the twin's KPIs have the wrong dependence in their tails"
    leader = kpis[(test.statistics[aspect][:, 0] * (1 if observed_is_more else -1)).argmax()]
    if aspect == "spread":
        words = f"the twin's spread is too {'narrow' if observed_is_more else 'wide'}"
    else:
        too_low = test.flipped ^ observed_is_more
        sides = [(side, kpis[which]) for side, which in (("low", too_low), ("high", ~too_low)) if which.any()]
        words = "the twin runs " + " and ".join(f"too {side} on {listing(names, 3)}" for side, names in sides)
    return f"on average {words} (most clearly {leader})"


def describe_departure(kpi: str, transformed: Float[np.ndarray, " epochs"]) -> str:
    """Words for a KPI that a test without direction has rejected: the larger of its two standardised errors."""
    scores = normal_scores(transformed[~np.isnan(transformed)])
    shift = scores.mean()
    excess = (scores.var() - 1) / np.sqrt(2)
    if max(abs(shift), abs(excess)) * np.sqrt(len(scores)) < _CLEAR_ERRORS:
        return wording.shape(kpi)
    return wording.location(kpi, shift > 0) if abs(shift) >= abs(excess) else wording.spread(kpi, excess > 0)
