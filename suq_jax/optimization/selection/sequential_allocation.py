"""Spending both budgets stage by stage, towards the balance equations of Wang and Zhou (2023)."""

import dataclasses
from collections.abc import Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.core.errors import SuqError, check_choice, check_count, check_positive
from suq_jax.core.keys import KeyLike
from suq_jax.optimization.selection import result as selection
from suq_jax.optimization.selection.allocation import check_costs
from suq_jax.optimization.selection.procedure import Procedure, ProcedureState
from suq_jax.optimization.streaming.batches import Batch
from suq_jax.optimization.streaming.drop_rates import inflations
from suq_jax.optimization.streaming.moving_average import Latest, MovingAverage
from suq_jax.optimization.streaming.windows import Estimates, Sums
from suq_jax.submodels.numerics.backend import matmul


class Order(NamedTuple):
    """For the next stage."""

    observations: dict[str, jax.Array]
    """How many data to collect, by stream."""
    replications: jax.Array
    funds: jax.Array
    """What is left of the data budget, and carried forward."""


class Terms(NamedTuple):
    """The estimates that enter the balance equations, in units of the largest variance."""

    is_best: jax.Array
    squared_gaps: jax.Array
    variances: jax.Array
    sensitivities: jax.Array
    """Of shape (candidates, streams)."""


class SequentialAllocation(Procedure):
    """Decides in each stage which data to buy and which candidates to simulate, then picks the smallest mean.

    A stage spends `data_budget` at `costs` a datum, and the estimator's `replications` over all candidates together,
    always with independent random numbers. The run lasts the estimator's `max_stages`. The first stage instead takes
    `warmup` data of each stream and as many replications of each candidate. After stage t, a candidate comes first if
    its window would hold fewer outputs than `warmup` or sqrt(t) + 1. `method="equal"` is the baseline, which spends
    the same on every stream and on every candidate.

    Attributes:
        capacity: By stream, the most data that a stage can ask for. `observe` must give that many rows.
    """

    def __init__(
        self,
        estimator: MovingAverage,
        *,
        costs: Mapping[str, float],
        data_budget: float,
        warmup: int = 10,
        method: str = "balance",
    ) -> None:
        super().__init__(estimator)
        self._costs, self._data_budget = check_costs(costs, self._names), check_positive("data_budget", data_budget)
        self._warmup, self._simulation_budget = check_count("warmup", warmup, 2), estimator.replications
        self._is_equal = check_choice("method", method, ("balance", "equal")) == "equal"
        width = max(warmup, estimator.replications)
        self._estimator = dataclasses.replace(estimator, common_numbers=False, replications=width)
        most = (data_budget + self._costs.max()) / self._costs
        self.capacity = {name: max(warmup, int(count + 1e-3)) for name, count in zip(self._names, most, strict=True)}

    def step(self, key: KeyLike, state: ProcedureState, data: Any) -> tuple[ProcedureState, Estimates]:
        """One stage. Of each stream's rows in `data`, the first `state.plan.observations[name]` are used."""
        return self._checked_step(key, state, *self._order(state, data, None))

    def _first_plan(self) -> Order:
        count = jnp.array(self._warmup, int)
        return Order(dict.fromkeys(self._names, count), jnp.full(self._count, count), jnp.zeros(()))

    def _order(self, state: ProcedureState, data: Any, counts: Any) -> tuple[dict[str, Batch], jax.Array]:
        if counts is not None:
            raise SuqError("This procedure decides how many rows count, so `observe` must return the data alone.")
        batches = self._batches(data, state.plan.observations)
        for name, batch in batches.items():
            if isinstance(batch.weights, jax.core.Tracer) and len(batch.weights) < self.capacity[name]:
                raise SuqError(f"A stage may ask for {self.capacity[name]} rows of {name!r}, so give that many.")
        return batches, state.plan.replications.astype(float)

    def _decide(self, key: jax.Array, plan: Order, latest: Latest, history: Sums) -> tuple[Order, jax.Array]:
        terms, floor = self._terms(latest), jnp.sqrt(latest.stage) + 1
        seen, held = history.observations[latest.stage], history.runs[latest.stage]
        if not self._is_equal:
            # Only outputs that outlast the next stage's drop reach its estimates. Counting the others too would
            # let a candidate's window run empty.
            held -= history.runs[self._estimator._first_kept(latest.stage + 1)]
        observations, funds = self._buy(terms, seen, latest.estimates.window, plan.funds + self._data_budget, floor)
        runs = self._assign(terms, observations, held, jnp.maximum(floor, self._warmup))
        bought = dict(zip(self._names, (observations - seen).astype(int), strict=True))
        status = jnp.where(latest.stage >= self._estimator.max_stages, selection.BUDGET, selection.RUNNING)
        return Order(bought, (runs - held).astype(int), funds), status

    def _standing(self, plan: Order, estimates: Estimates) -> tuple[jax.Array, jax.Array]:
        return estimates.means, jnp.ones(self._count, bool)

    def _terms(self, latest: Latest) -> Terms:
        estimates, columns = latest.estimates, []
        best = estimates.means.argmin()
        for name in self._names:
            slopes = estimates.gradients[name] - estimates.gradients[name][best]
            columns.append((matmul(slopes, latest.moments[name].covariance) * slopes).sum(axis=1))
        unit = jnp.where(estimates.variances.max() > 0, estimates.variances.max(), 1)
        squared_gaps = (estimates.means - estimates.means[best]) ** 2 / unit
        variances = jnp.maximum(estimates.variances / unit, 1e-10)
        return Terms(jnp.arange(self._count) == best, squared_gaps, variances, jnp.stack(columns, axis=1) / unit)

    def _buy(
        self, terms: Terms, observations: jax.Array, runs: jax.Array, funds: jax.Array, floor: jax.Array
    ) -> tuple[jax.Array, jax.Array]:
        """One datum at a time for the stream that lags in the input balance, until it cannot be afforded."""
        costs = jnp.asarray(self._costs)
        needs = matmul(runs**2 / terms.variances, terms.sensitivities) / costs

        def neediest(observations: jax.Array) -> jax.Array:
            if self._is_equal:
                return (observations * costs).argmin()
            # The floor rescues a stream whose first data happened to show no variance.
            return jnp.where(observations.min() < floor, observations.argmin(), (needs / observations**2).argmax())

        def buy(purse: tuple[jax.Array, jax.Array]) -> tuple[jax.Array, jax.Array]:
            chosen = neediest(purse[0])
            return purse[0] + (jnp.arange(len(costs)) == chosen), purse[1] - costs[chosen]

        def can_afford(purse: tuple[jax.Array, jax.Array]) -> jax.Array:
            return costs[neediest(purse[0])] * (1 - 1e-5) <= purse[1]

        return jax.lax.while_loop(can_afford, buy, (observations, funds))

    def _assign(self, terms: Terms, observations: jax.Array, runs: jax.Array, floor: jax.Array) -> jax.Array:
        """One replication at a time, added to the `runs` in each candidate's window."""
        of_inputs = inflations(self._estimator.drop_rate)[0]
        from_inputs = of_inputs * (terms.sensitivities / observations).sum(axis=1)

        def neediest(runs: jax.Array) -> jax.Array:
            if self._is_equal:
                return runs.argmin()
            noise, effort = terms.variances / runs, runs**2 / terms.variances
            rates = terms.squared_gaps / (from_inputs + noise + (noise * terms.is_best).sum())
            best_lags = jnp.where(terms.is_best, effort, -effort).sum() < 0
            balancing = jnp.where(best_lags, terms.is_best.argmax(), jnp.where(terms.is_best, jnp.inf, rates).argmin())
            return jnp.where(runs.min() < floor, runs.argmin(), balancing)

        places = jnp.arange(self._count)
        return jax.lax.fori_loop(0, self._simulation_budget, lambda _, runs: runs + (places == neediest(runs)), runs)
