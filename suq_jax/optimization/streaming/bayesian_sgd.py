"""Bayesian stochastic gradient descent with streaming data (Liu, Lin and Zhou 2024)."""

from collections.abc import Callable, Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pandas as pd
from jaxtyping import Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import check_count, warn
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.core.types import SimulatorFunction
from suq_jax.optimization.gradients import default_optimizer, differentiate
from suq_jax.optimization.problems import DrawAndCost, check_traceable, draw_inputs, pick, traced_outputs
from suq_jax.optimization.programs import run_step
from suq_jax.optimization.regions import Bounds, Projection, make_region
from suq_jax.optimization.search.solution import EXPLANATIONS, Solution
from suq_jax.optimization.streaming.batches import Batch, Counts, Observation, StageData, as_batches, observed
from suq_jax.optimization.streaming.particles import (
    BySource,
    Particles,
    smallest_effective_size,
    updated,
    warn_if_collapsed,
)
from suq_jax.report.decisions import decision_columns
from suq_jax.results.base import keeps_warnings
from suq_jax.submodels.base import Submodel

FRESH_REPLICATIONS = 4096
MEMORY = 0.999
"""Of the optimizer's running gradient size."""
BASELINE_MEMORY = 0.95
BASELINE_UPDATE = 0.05
"""The weights of the old and the new in the running mean of the costs."""
FEWEST_PARTICLES = 2


class SGDState(NamedTuple):
    decision: Float[jax.Array, "*decision"]
    log_weights: BySource
    """The posterior, on the prior's particles."""
    optimizer: optax.OptState
    baseline: Float[jax.Array, ""]
    """A running mean of earlier costs."""


class SGDInfo(NamedTuple):
    """Of a stage's last gradient step."""

    cost: Float[jax.Array, ""]
    gradient: Float[jax.Array, "*decision"]
    effective_particles: Float[jax.Array, ""]


class BayesianSGD:
    """Each stage updates the posterior with a batch of data, then steps down the posterior mean of the cost.

    With a `DrawAndCost` whose inputs depend on the decision, the gradient is grad H + (H - b) grad log f. Here f is the
    inputs' posterior mean density, and b a running mean of earlier costs, which removes noise and adds no bias.

    Args:
        submodels: The priors. The instances of those that get data need `log_prob`.
        key: Draws the `particles`, on which the posterior is a set of weights. `Instances` brings its own, as a grid.
        bounds: With `projection`, `start` and `optimizer`, as for `minimize`.
        steps: Gradient steps in each stage.
        replications: For each step, each with its own draw from the posterior.
    """

    def __init__(
        self,
        simulator: SimulatorFunction,
        submodels: Mapping[str, Submodel],
        *,
        key: KeyLike,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        start: ArrayLike | None = None,
        kpi: str | None = None,
        optimizer: optax.GradientTransformation | None = None,
        steps: int = 1,
        replications: int = 1,
        particles: int = 1024,
    ) -> None:
        check_traceable(simulator, "BayesianSGD")
        self._simulator = simulator
        self._kpi = kpi
        self._region = make_region(bounds, projection, start)
        self._steps = check_count("steps", steps)
        self._replications = check_count("replications", replications)
        self._optimizer = optimizer or default_optimizer(self._region, MEMORY)
        self._particles = Particles(submodels, key, particles, getattr(simulator, "dependent", ()))

    def init(self) -> SGDState:
        start = self._region.project(self._region.start)
        return SGDState(start, self._particles.prior(), self._optimizer.init(start), jnp.zeros(()))

    def step(self, key: KeyLike, state: SGDState, data: StageData, counts: Counts = None) -> tuple[SGDState, SGDInfo]:
        """Take in `data`, a dict of rows observed under `state.decision`, of which the first `counts` are real."""
        batches = as_batches(data, counts, self._particles.instances)
        state, info = run_step(self._step, lambda result: result[1], as_key(key), state, batches)
        warn_if_collapsed(info.effective_particles, FEWEST_PARTICLES)
        return state, info

    @keeps_warnings
    def run(self, key: KeyLike, observe: Callable[[jax.Array, jax.Array], Observation], *, stages: int) -> Solution:
        """Run `stages` stages against a JAX function `observe(key, decision)` that gives `data` or `(data, counts)`."""
        key = as_key(key)
        stages = check_count("stages", stages)

        def one_stage(state: SGDState, key: jax.Array) -> tuple[SGDState, tuple[jax.Array, SGDInfo]]:
            data, counts = observed(observe, stream(key, "data"), state.decision)
            state, info = self._step(key, state, as_batches(data, counts, self._particles.instances))
            return state, (state.decision, info)

        def run_all(key: jax.Array) -> tuple[tuple[jax.Array, SGDInfo], jax.Array]:
            state, trace = jax.lax.scan(one_stage, self.init(), jax.random.split(key, stages))
            keys, indices = self._draws(stream(key, "fresh"), state.log_weights, FRESH_REPLICATIONS)
            return trace, jax.vmap(self._cost, (0, 0, None))(keys, indices, state.decision)

        (decisions, infos), fresh = jax.tree.map(lambda x: np.asarray(x, float), run_step(run_all, lambda r: r, key))
        if is_stuck := bool(((infos.gradient == 0).all(axis=0) & (self._region.scale > 0)).any()):
            warn(EXPLANATIONS["zero gradient"])
        warn_if_collapsed(infos.effective_particles[-1], FEWEST_PARTICLES)
        norms = np.linalg.norm(infos.gradient.reshape(stages, -1), axis=1)
        columns = {"value": infos.cost, "gradient_norm": norms, "effective_particles": infos.effective_particles}
        return Solution(
            decision=decisions[-1] if decisions.ndim > 1 else float(decisions[-1]),
            value=float(fresh.mean()),
            error=float(fresh.std(ddof=1) / len(fresh) ** 0.5),
            stopped="zero gradient" if is_stuck else "budget",
            trace=pd.DataFrame(decision_columns(decisions) | columns).rename_axis("stage"),
            objective=f"Posterior mean of {self._kpi or 'the output'}",
        )

    def _step(self, key: jax.Array, state: SGDState, batches: dict[str, Batch]) -> tuple[SGDState, SGDInfo]:
        log_weights = updated(state.log_weights, self._particles.log_likelihoods(batches, state.decision))

        def descend(state: SGDState, key: jax.Array) -> tuple[SGDState, tuple[jax.Array, jax.Array]]:
            draws = self._draws(key, log_weights, self._replications)

            def surrogate(decision: jax.Array) -> tuple[jax.Array, jax.Array]:
                terms, costs = jax.vmap(self._surrogate, (0, 0, None, None))(*draws, state, decision)
                return terms.mean(), costs.mean()

            gradient, cost = differentiate(surrogate, state.decision)
            move, optimizer_state = self._optimizer.update(gradient, state.optimizer, state.decision)
            decision = self._region.project(state.decision + move)
            baseline = BASELINE_MEMORY * state.baseline + BASELINE_UPDATE * cost
            return SGDState(decision, log_weights, optimizer_state, baseline), (cost, gradient)

        keys = jax.random.split(stream(key, "steps"), self._steps)
        state, steps = jax.lax.scan(descend, state._replace(log_weights=log_weights), keys)
        costs, gradients = steps
        return state, SGDInfo(costs[-1], gradients[-1], smallest_effective_size(log_weights))

    def _draws(self, key: jax.Array, log_weights: BySource, count: int) -> tuple[jax.Array, BySource]:
        keys = jax.random.split(key, count + 1)
        return keys[1:], self._particles.sample(keys[0], log_weights, count)

    def _cost(self, key: jax.Array, index: BySource, decision: jax.Array) -> jax.Array:
        models = self._particles.known | self._particles.at(index)
        return pick(traced_outputs(self._simulator, key, models, decision=decision), self._kpi)

    def _surrogate(self, key: jax.Array, index: BySource, state: SGDState, x: jax.Array) -> tuple[jax.Array, jax.Array]:
        """A function of `x` whose gradient at `state.decision` is the estimator; and the cost."""
        particles = self._particles
        if not particles.dependent:
            cost = self._cost(key, index, x)
            return cost, cost
        models = particles.known | particles.at(index)
        assert isinstance(self._simulator, DrawAndCost)
        inputs = draw_inputs(self._simulator, key, models, state.decision, particles.scored)
        cost = pick(traced_outputs(self._simulator.cost, inputs, x), self._kpi)
        weight = jax.lax.stop_gradient(cost) - state.baseline
        return cost + weight * particles.log_predictive(state.log_weights, inputs, x), cost
