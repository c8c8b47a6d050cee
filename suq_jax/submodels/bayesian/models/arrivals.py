"""The Bayesian counterpart of `PoissonArrivals`."""

import dataclasses
from typing import ClassVar, Self

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import gammaln, xlogy
from jaxtyping import Float, PRNGKeyArray
from numpyro import distributions as dist
from scipy import stats

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.keys import numpy_generator
from suq_jax.core.types import Data
from suq_jax.submodels.base import Draws
from suq_jax.submodels.bayesian.model import Priors, Problem
from suq_jax.submodels.bayesian.priors import Counterpart, gamma_hyperparameters, hyperparameter, positive
from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.inputs.arrivals import ArrivalProcess, PoissonArrivals
from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.resampling.schemes import Clusters

PRIOR_ARRIVALS = 0.5
MAX_DISPERSION = 1.5
DISPERSION_P_VALUE = 1e-4
"""Days that vary more than `MAX_DISPERSION` allows get a warning only if chance explains it as rarely as this."""
MIN_BUSY = 10
"""So many arrivals in one period are no accident, when the others are quiet enough for the prior to matter."""


@dataclasses.dataclass(frozen=True)
class Arrivals(Counterpart):
    """Under a Gamma(a, b) prior a period's rate is Gamma(a + its count, b + the time it was observed).

    The default prior is Jeffreys's, which adds half an arrival to every period, scaled down so that the total stays
    the observed one. Unscaled, it would inflate the total of many quiet periods.
    """

    learner: PoissonArrivals
    methods: ClassVar[tuple[str, ...]] = ("exact", *Counterpart.methods)

    @property
    def name(self) -> str:
        return "PoissonArrivals"

    @property
    def parameters(self) -> tuple[str, ...]:
        return ("rates",)

    def prepare(self, data: Data) -> tuple[Self, Data]:
        """Besides the learner's own forms of data, `(times, days)` stands for many days' times of day."""
        if isinstance(data, tuple) and [np.ndim(part) for part in data] == [1, 1]:
            return self, self.learner.arrange(data[0], Clusters(data[1]))[0]
        return self, self.learner.prepare(data)[1]

    def observations(self, rows: Data) -> int:
        return int(rows[0].sum())

    def methods_for(self, rows: Data, prior: Priors) -> tuple[str, ...]:
        if "rates" in prior:
            return self.methods if gamma_hyperparameters(prior["rates"]) else Counterpart.methods
        if not (observed := rows[1].any(axis=0)).all():
            raise SuqError(f"period {observed.argmin()} was never observed. Give more days, or a prior on 'rates'.")
        counts, times, default = self._totals(rows, np.ones(len(rows[0])))
        expected = times * (counts + PRIOR_ARRIVALS) / (times + default)
        if (pulled := (counts >= MIN_BUSY) & (counts - expected > np.sqrt(counts))).any():
            period = pulled.argmax()
            warn(
                f"Period {period} saw {counts[period]:.0f} arrivals, but its posterior expects {expected[period]:.0f}: "
                "the default prior moves the rest to the many quiet periods. Merge those, or give a prior on 'rates'."
            )
        return self.methods

    def sample_prior(self, rows: Data, weights: Weights, prior: Priors) -> ArrivalProcess:
        counts, times, default = self._totals(rows, weights)
        shape = PRIOR_ARRIVALS + counts
        rate = default + times
        rates_prior = prior.get("rates", dist.Gamma(PRIOR_ARRIVALS, default))
        rates = positive("rates", rates_prior, near=shape / rate, relative_spread=2 * shape**-0.5)
        return ArrivalProcess(jnp.asarray(self.learner.edges), rates)

    def log_likelihood(self, instance: ArrivalProcess, rows: Data) -> Float[Array, " rows"]:
        counts, exposure = rows
        expected = instance.rates * exposure * np.diff(self.learner.edges)
        return (xlogy(counts, jnp.where(counts > 0, expected, 1)) - expected - gammaln(counts + 1)).sum(axis=1)

    def exact(self, problem: Problem, key: PRNGKeyArray, count: int) -> Draws:
        counts, times, default = self._totals(problem.rows, problem.weights)
        a, b = gamma_hyperparameters(problem.prior.get("rates")) or (PRIOR_ARRIVALS, default)
        shape = counts + hyperparameter(a, "rates", counts.shape)
        rate = times + hyperparameter(b, "rates", counts.shape)
        edges = np.array(self.learner.edges)
        rates = numpy_generator(key).gamma(shape, 1 / rate, (count, len(counts)))
        return Draws(ArrivalProcess(np.tile(edges, (count, 1)), rates), ArrivalProcess(edges, shape / rate))

    def checked_columns(self, draws: Draws, problem: Problem) -> list[Column]:
        # `report` judges the law of the totals.
        return [dataclasses.replace(column, law=None) for column in super().checked_columns(draws, problem)]

    def report(self, draws: Draws, rows: Data, weights: Weights) -> dict[str, float]:
        """Pearson's statistic on the days' totals, per degree of freedom: 1 for Poisson counts."""
        counts, exposure = (part[weights > 0] for part in rows)
        expected = exposure @ (counts.sum(axis=0) / np.maximum(exposure.sum(axis=0), np.finfo(float).tiny))
        totals = counts.sum(axis=1)[expected > 0]
        expected = expected[expected > 0]
        if (freedom := len(totals) - 1) < 1:
            return {}
        dispersion = float(((totals - expected) ** 2 / expected).sum() / freedom)
        if dispersion > MAX_DISPERSION and stats.chi2.sf(dispersion * freedom, freedom) < DISPERSION_P_VALUE:
            warn(
                f"The days' arrival totals vary {dispersion:.1f} times as much as Poisson counts would, so the "
                "posterior of their rates is too narrow. Bootstrap the days instead, or write a NumPyro model "
                "with a factor for each day."
            )
        return {"dispersion": dispersion}

    def _totals(
        self, rows: Data, weights: Weights
    ) -> tuple[Float[Array, " periods"], Float[Array, " periods"], Float[Array, " periods"]]:
        """Each period's count and time observed, and its default prior's rate parameter."""
        counts, exposure = ((weights[:, None] * part).sum(axis=0) for part in rows)
        times = exposure * np.diff(self.learner.edges)
        total = counts.sum()
        share = PRIOR_ARRIVALS * len(counts) / (total + (total == 0) * PRIOR_ARRIVALS)
        return counts, times, share * (times + (times == 0) * times.mean())
