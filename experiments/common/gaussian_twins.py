"""The Gaussian system and twin of He, Rhodes-Leader and Song (2024), section 6, and a cheap way to test many.

Ranks do not change when a KPI is shifted or scaled within its epoch. So the twin's replications are standard normal
here, and a real outcome is shift / |B| + sqrt(variance factor) Z, with the epoch's B ~ N(2, 0.5^2).

A call of `validate` spends nearly all its time on the twin's replications and their resamples, which do not depend
on the real system. `SharedTwin` does that work once, and scores many real systems against it. The one difference
from `validate` is that a system's own observation is not among the r + 1 pooled values.
"""

import jax
import numpy as np

from suq_jax.core.keys import as_key
from suq_jax.validation.joint_ranks import rank_jointly
from suq_jax.validation.omnibus import procedure as omnibus
from suq_jax.validation.omnibus import scores
from suq_jax.validation.published import copulas
from suq_jax.validation.published.null_distributions import copula_distribution, marginal_distribution, simulated_copula
from suq_jax.validation.published.stepdown import romano_wolf
from suq_jax.validation.published.uniformity import ad_statistic, ks_statistic
from suq_jax.validation.reading.history import read_history
from suq_jax.validation.transforms import interpolate

ALPHA = 0.05
ALIGNED = (0, 1, 0.5)


def correlated_normals(generator, shape, dependence):
    """Every two of the d KPIs on the last axis have the correlation dependence (d - 1) / d."""
    correlation = dependence * (shape[-1] - 1) / shape[-1]
    common = generator.standard_normal((*shape[:-1], 1))
    return np.sqrt(correlation) * common + np.sqrt(1 - correlation) * generator.standard_normal(shape)


def real_outcomes(generator, shape, shift, variance, dependence):
    scale = np.abs(generator.normal(2, 0.5, shape))
    return shift / scale + np.sqrt(variance) * correlated_normals(generator, shape, dependence)


def twin_replications(generator, epochs, replications, kpis):
    return correlated_normals(generator, (epochs, replications, kpis), 0.5)


_copula_statistics = jax.jit(copulas.copula_statistics)


@jax.jit
def _families(calibration, table, rows):
    return omnibus.reduce_families(calibration, jax.vmap(scores.measure, (None, 0))(table, rows))[1]


class SharedTwin:
    """One twin's replications, with the critical values that `validate` would find for them."""

    def __init__(self, generator, epochs, replications, kpis, resamples, joints, *, with_omnibus=True):
        self.generator = generator
        key = as_key(int(generator.integers(2**32)))
        simulated = twin_replications(generator, epochs, replications, kpis)
        history = read_history(real_outcomes(generator, (epochs, kpis), *ALIGNED), simulated)
        ranked = rank_jointly(history, generator)
        self.ordered = np.sort(history.simulated)
        self.critical = {}
        self.twins = {}
        for name in ("ks", "ad"):
            null = marginal_distribution(ranked, key, name, resamples, "exchange")
            steps = romano_wolf(null.statistic, null.resampled, alpha=ALPHA * kpis / (kpis + 1))
            self.critical[name] = steps.critical_values.max()
        for name in joints:
            null = copula_distribution(ranked, key, name, resamples, "exchange", None)
            self.critical[name] = null.critical_value(ALPHA / (kpis + 1))
            self.twins[name] = simulated_copula(ranked, key, name, None)
        self.omnibus = omnibus.run_omnibus(ranked, generator, resamples) if with_omnibus else None
        self.table = scores.score_table(ranked.sizes)[0]

    def verdicts(self, outcomes):
        """Test name -> whether it rejects each of the systems in `outcomes` (systems, epochs, kpis)."""
        epochs, kpis, count = self.ordered.shape
        ranks = np.empty(outcomes.shape, np.int32)
        for epoch, kpi in np.ndindex(epochs, kpis):
            ranks[:, epoch, kpi] = self.ordered[epoch, kpi].searchsorted(outcomes[:, epoch, kpi])
        cells = np.arange(epochs)[:, None], np.arange(kpis)
        lower = self.ordered[*cells, ranks - 1]
        upper = self.ordered[*cells, ranks % count]
        uniforms = interpolate(ranks, np.array(count), lower, outcomes, upper).astype(np.float32)

        ordered = np.sort(uniforms.swapaxes(1, 2))
        statistics = {"ks": ks_statistic(ordered).max(1), "ad": ad_statistic(ordered).max(1)}
        for name, (setting, twin) in self.twins.items():
            drawn = self.generator.integers(twin.shape[-1], size=outcomes.shape[:2], dtype=np.int32)
            statistics[name] = _copula_statistics(setting, twin, uniforms, drawn)
        verdicts = {name: np.asarray(values) > self.critical[name] for name, values in statistics.items()}
        if (test := self.omnibus) is not None:
            rows = 1 + np.where(test.flipped, count - ranks, ranks)
            reduced = jax.device_get(_families(test.calibration, self.table, rows))
            verdicts["omnibus"] = test.combination.p_value(omnibus.family_maxima(reduced, test.average_scale)) <= ALPHA
        return verdicts
