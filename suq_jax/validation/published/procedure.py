"""The whole procedure of He, Rhodes-Leader and Song (2024): marginals by step-down, then the copula."""

import dataclasses
from collections.abc import Sequence

import jax
import numpy as np
from jaxtyping import Float

from suq_jax.core.errors import SuqError, check_choice, warn
from suq_jax.validation import wording
from suq_jax.validation.findings import ALL_KPIS, Row, describe_departure
from suq_jax.validation.joint_ranks import JointRanks
from suq_jax.validation.published import copulas
from suq_jax.validation.published.marginals import MARGINALS
from suq_jax.validation.published.null_distributions import check_options, copula_distribution, marginal_distribution
from suq_jax.validation.published.stepdown import romano_wolf
from suq_jax.validation.resampling import tail_count


@dataclasses.dataclass(frozen=True)
class Procedure:
    marginal: str = "ad"
    joint: str = "t2"
    resampling: str = "exchange"
    bandwidth: float | None = None

    def __post_init__(self) -> None:
        check_choice("marginal", self.marginal, MARGINALS)
        check_choice("joint", self.joint, copulas.STATISTICS)
        check_options(self.joint, self.resampling, self.bandwidth)

    def rows(
        self,
        ranked: JointRanks,
        kpis: Sequence[str],
        transformed: Float[np.ndarray, "epochs kpis"],
        key: jax.Array,
        alpha: float,
        resamples: int,
    ) -> list[Row]:
        """The marginals get d / (d + 1) of alpha and the copula the rest. Each p-value is divided by its share."""
        if ranked.sizes.max() <= 2:
            raise SuqError(
                'With one replication the interpolated transform is always 1/2, so "stepdown" could never reject. '
                'Use the method "omnibus".'
            )
        has_copula = len(kpis) > 1 and ranked.observed.all(1).any()
        if has_copula:
            tail_count(alpha / (len(kpis) + 1), resamples)
        elif len(kpis) > 1:
            warn("No epoch has an observation of every KPI, so their copula is not tested.")
        share = len(kpis) / (len(kpis) + 1) if has_copula else 1.0
        marginals = marginal_distribution(ranked, key, self.marginal, resamples, self.resampling)
        statistics = np.asarray(marginals.statistic)
        steps = romano_wolf(statistics, marginals.resampled, alpha=alpha * share)
        rows = []
        for index, kpi in enumerate(kpis):
            p_value = _rescaled(steps.p_values[index], share)
            words = describe_departure(kpi, transformed[:, index]) if p_value <= alpha else wording.NOTHING_FOUND
            rows.append(Row(kpi, self.marginal, statistics[index], p_value, p_value <= alpha, words))
        if not has_copula:
            return rows
        if any(row.rejected for row in rows):
            words = "not tested: the copula test needs the marginals to be right"
            return [*rows, Row(ALL_KPIS, self.joint, np.nan, np.nan, False, words)]
        copula = copula_distribution(ranked, key, self.joint, resamples, self.resampling, self.bandwidth)
        p_value = _rescaled(float(copula.p_value), 1 / (len(kpis) + 1))
        words = "the twin's KPIs have the wrong dependence" if p_value <= alpha else wording.NOTHING_FOUND
        return [*rows, Row(ALL_KPIS, self.joint, float(copula.statistic), p_value, p_value <= alpha, words)]


def _rescaled(p_value: float, share: float) -> float:
    """Rounded, so that a p-value of exactly alpha times the share comes out as exactly alpha."""
    return min(1.0, round(float(p_value) / share, 12))
