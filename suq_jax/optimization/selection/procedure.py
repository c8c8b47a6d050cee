"""The stage-by-stage frame that the streaming selection procedures share."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.core.pytree import take
from suq_jax.optimization.selection import result as selection
from suq_jax.optimization.selection.result import Selection, candidate_at
from suq_jax.optimization.staging import in_any_lane, run_step, stage
from suq_jax.optimization.streaming.batches import Batch, as_batches, observed
from suq_jax.optimization.streaming.moving_average import AverageState, Latest, MovingAverage
from suq_jax.optimization.streaming.windows import Estimates, Sums
from suq_jax.results.base import keeps_warnings


class ProcedureState(NamedTuple):
    average: AverageState
    plan: Any
    """What the procedure has decided so far."""
    status: jax.Array

    @property
    def done(self) -> jax.Array:
        return self.status != selection.RUNNING


class Procedure(abc.ABC):
    """Runs a `MovingAverage`, and decides after each stage what to simulate next and whether to stop."""

    _uses_gradients = True

    def __init__(self, estimator: MovingAverage) -> None:
        if not isinstance(estimator, MovingAverage):
            raise SuqError(f"The first argument must be a MovingAverage, not {type(estimator).__name__}.")
        if estimator._count < 2:
            raise SuqError("A choice needs at least 2 `candidates`.")
        self._estimator, self._count, self._names = estimator, estimator._count, list(estimator._inputs.streams)

    def init(self) -> ProcedureState:
        return ProcedureState(self._estimator.init(), self._first_plan(), jnp.array(selection.RUNNING, int))

    def run(self, key: KeyLike, observe: Callable[[jax.Array], Any]) -> Selection:
        """Run to the end, on data from a JAX function `observe(key)`. This is pure, so it can be vmapped over keys."""

        def run_all(key: jax.Array) -> tuple[Selection, Any]:
            def one_stage(state: ProcedureState) -> ProcedureState:
                own = jax.random.fold_in(key, state.average.latest.stage)
                return self._step(own, state, *self._order(state, *observed(observe, stream(own, "data"))))

            return self._result(key, jax.lax.while_loop(lambda state: in_any_lane(~state.done), one_stage, self.init()))

        return self._finish(run_all, as_key(key))

    def result(self, key: KeyLike, state: ProcedureState) -> Selection:
        """The choice as things stand, valued by fresh runs."""
        return self._finish(self._result, as_key(key), state)

    @abc.abstractmethod
    def _first_plan(self) -> Any: ...

    @abc.abstractmethod
    def _order(self, state: ProcedureState, data: Any, counts: Any) -> tuple[dict[str, Batch], jax.Array]:
        """This stage's data, and its replications by candidate."""

    @abc.abstractmethod
    def _decide(self, key: jax.Array, plan: Any, latest: Latest, history: Sums) -> tuple[Any, jax.Array]:
        """The next plan and the status."""

    @abc.abstractmethod
    def _standing(self, plan: Any, estimates: Estimates) -> tuple[jax.Array, jax.Array]:
        """Each candidate's mean, and whether it is still in contention."""

    def _batches(self, data: Any, counts: Any) -> dict[str, Batch]:
        return as_batches(data, counts, self._names)

    def _checked_step(self, key: KeyLike, state: ProcedureState, *order: Any) -> tuple[ProcedureState, Estimates]:
        state = run_step(self._step, lambda state: state.average.latest.health, as_key(key), state, *order)
        return state, state.average.latest.estimates

    def _step(self, key: jax.Array, state: ProcedureState, batches: Any, runs: jax.Array) -> ProcedureState:
        runs = jnp.where(state.done, 0, runs)
        history, latest = self._estimator._advance(stream(key, "runs"), state.average, batches, runs)
        plan, status = self._decide(stream(key, "decision"), state.plan, latest, history)
        status = jnp.where(jnp.isnan(latest.health), selection.FAILED, status).astype(int)
        # A finished run stays as it is. Its history is left alone, since choosing between two would copy them.
        old, new = (state.average.latest, state.plan, state.status), (latest, plan, status)
        latest, plan, status = jax.tree.map(lambda old, new: jnp.where(state.done, old, new), old, new)
        return ProcedureState(AverageState(history, latest), plan, status)

    def _result(self, key: jax.Array, state: ProcedureState) -> tuple[Selection, dict[str, jax.Array]]:
        """The selection, and for each stream whether any gradient was other than zero."""
        estimator, (history, latest) = self._estimator, state.average
        means, survivors = self._standing(state.plan, latest.estimates)
        index = jnp.argmin(jnp.where(survivors, means, jnp.inf))
        decision, parameters = candidate_at(estimator.candidates, index), estimator._inputs.parameters(latest.moments)
        fresh = jax.vmap(
            lambda own: estimator._inputs.output(estimator.simulator, estimator.kpi, own, parameters, decision)
        )(jax.random.split(stream(key, "fresh"), selection.FRESH_REPLICATIONS))
        variance = fresh.var(ddof=1) / len(fresh)
        for name, gradients in latest.estimates.gradients.items():
            moments = latest.moments[name]
            variance += (jnp.outer(gradients[index], gradients[index]) * moments.covariance).sum() / moments.rows

        stages = jnp.arange(1, estimator.max_stages + 1)
        now, dropped = take(history, stages), take(history, estimator._first_kept(stages))
        averages = latest.origin + (now.outputs - dropped.outputs) / (now.runs - dropped.runs)
        # As in the estimates, a mean stays as it was while its window is empty.
        last_filled = jax.lax.cummax(jnp.where(now.runs > dropped.runs, stages[:, None] - 1, 0))
        trace = {"means": jnp.take_along_axis(averages, last_filled, axis=0), "replications": now.runs}
        trace |= {
            f"observations of {name}": counts for name, counts in zip(self._names, now.observations.T, strict=True)
        }
        chosen = Selection(
            index=index,
            decision=decision,
            value=fresh.mean(),
            error=jnp.sqrt(variance),
            status=state.status,
            stages=latest.stage,
            means=means,
            replications=history.runs[latest.stage].astype(int),
            survivors=survivors,
            trace={name: jnp.where(stages <= latest.stage, rows.T, jnp.nan).T for name, rows in trace.items()},
            method=type(self).__name__,
        )
        return chosen, {name: (gradients != 0).any() for name, gradients in latest.estimates.gradients.items()}

    @keeps_warnings
    def _finish(self, function: Callable[..., Any], *arguments: Any) -> Selection:
        program, message = stage(function, *arguments)
        chosen, matters = program(*arguments)
        if self._uses_gradients and not isinstance(chosen.status, jax.core.Tracer):
            for name in (name for name, value in matters.items() if not value):
                warn(
                    f"Every gradient in {name!r} is exactly zero, so its error was ignored. If it does affect the "
                    'output, give the simulator as a DrawAndCost and use gradient="likelihood_ratio".'
                )
        return selection.checked(chosen, message, "max_stages")
