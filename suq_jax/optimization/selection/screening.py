"""KN's bookkeeping: which candidates survive, after each further replication."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float, Int

from suq_jax.optimization.selection.checks import is_far_from_normal
from suq_jax.optimization.selection.result import Selection, status_after_checks
from suq_jax.optimization.selection.status import Status
from suq_jax.submodels.numerics import backend


class ScreeningState(NamedTuple):
    survivors: Bool[jax.Array, " candidates"]
    sums: Float[jax.Array, " candidates"]
    """Of the outputs less `origin`, which keeps float32 exact enough for small differences."""
    counts: Int[jax.Array, " candidates"]
    origin: Float[jax.Array, ""]
    variances: Float[jax.Array, "candidates candidates"]
    """Of the paired differences in the first stage."""
    status: Int[jax.Array, ""]
    batches: Int[jax.Array, ""]
    history: Float[jax.Array, "batches first candidates"]
    """The means after each replication."""


class Screening(NamedTuple):
    """Outputs are simulated `first` at a time, which vectorises, but judged one at a time as published."""

    candidates: int
    alpha: float
    delta: float
    first: int
    cap: int

    @property
    def h2(self) -> float:
        return (self.first - 1) * ((2 * self.alpha / (self.candidates - 1)) ** (-2 / (self.first - 1)) - 1)

    def start(self) -> ScreeningState:
        count = self.candidates
        return ScreeningState(
            survivors=jnp.ones(count, bool),
            sums=jnp.zeros(count),
            counts=jnp.zeros(count, int),
            origin=jnp.zeros(()),
            variances=jnp.zeros((count, count)),
            status=jnp.array(Status.RUNNING, int),
            batches=jnp.zeros((), int),
            history=jnp.zeros((-(-self.cap // self.first), self.first, count)),
        )

    def advance(self, state: ScreeningState, outputs: Float[jax.Array, "candidates first"]) -> ScreeningState:
        """Screen after each of a batch's replications. A screening that has ended stays as it is."""
        is_first = state.batches == 0
        state = state._replace(
            origin=jnp.where(is_first, outputs.mean(), state.origin),
            variances=jnp.where(is_first, (outputs[:, None] - outputs).var(axis=-1, ddof=1), state.variances),
        )
        state, means = jax.lax.scan(self._screen, state, outputs.T)
        return state._replace(batches=state.batches + 1, history=state.history.at[state.batches].set(means))

    def selection(self, state: ScreeningState) -> Selection:
        """All of the result but the decision and its value, which need fresh runs."""
        runs = jnp.arange(self.first, self.cap + 1)[:, None]
        means = state.history.reshape(-1, self.candidates)[self.first - 1 : self.cap]
        trace = {"means": means, "replications": jnp.minimum(runs, state.counts)}
        return Selection(
            decision=None,
            value=jnp.zeros(()),
            error=jnp.zeros(()),
            method="KN",
            index=jnp.argmin(jnp.where(state.survivors, state.sums, jnp.inf)),
            status=state.status,
            stages=state.counts.max() - self.first + 1,
            means=state.origin + state.sums / state.counts,
            replications=state.counts,
            survivors=state.survivors,
            trace={name: jnp.where(runs <= state.counts.max(), rows, jnp.nan) for name, rows in trace.items()},
        )

    def checked_status(
        self, state: ScreeningState, chosen: Int[backend.Array, ""], fresh: Float[jax.Array, "candidates replications"]
    ) -> Int[jax.Array, ""]:
        """The status, once fresh runs of every candidate have tested the first stage's variances."""
        failed = is_far_from_normal(
            fresh[..., None],
            jnp.asarray(chosen),
            state.variances[chosen],
            variance_runs=self.first,
            mean_runs=state.counts,
            delta=self.delta,
        )
        status = jnp.where(jnp.isfinite(fresh).all(), state.status, Status.FAILED)
        return status_after_checks(status, {Status.NOT_NORMAL: failed})

    def _screen(
        self, state: ScreeningState, outputs: Float[jax.Array, " candidates"]
    ) -> tuple[ScreeningState, jax.Array]:
        taking = state.survivors & (state.status == Status.RUNNING)
        sums = state.sums + jnp.where(taking, outputs - state.origin, 0)
        counts = state.counts + taking
        runs = counts.max()
        margins = jnp.maximum(0, self.h2 * state.variances / (2 * self.delta) - self.delta * runs / 2)
        beaten = (state.survivors & (sums[:, None] - sums > margins)).any(axis=1) & (runs >= self.first)
        survivors = state.survivors & ~beaten
        is_closed = (runs >= self.first) & ~(survivors[:, None] & survivors & (margins > 0)).any()
        status = jnp.select(
            [~jnp.isfinite(sums).all(), survivors.sum() == 1, is_closed, runs >= self.cap],
            [Status.FAILED, Status.ALONE, Status.INDIFFERENT, Status.CAP],
            Status.RUNNING,
        )
        state = state._replace(survivors=survivors, sums=sums, counts=counts, status=status.astype(int))
        return state, state.origin + sums / counts
