"""A simulator's streaming inputs as one vector of parameters, and the gradient of an output in that vector."""

import itertools
import math
from collections.abc import Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import block_diag
from jaxtyping import Float

from suq_jax.core.errors import SuqError, warn
from suq_jax.core.types import Data, Decision, Instance, SimulatorFunction
from suq_jax.optimization.problems import DrawAndCost, draw_inputs, log_density, pick, traced_outputs
from suq_jax.optimization.streaming.refits import Refitted
from suq_jax.optimization.streaming.streams import FAMILIES, Moments, RunningMean, Stream
from suq_jax.simulation.batches import Batch, as_batches
from suq_jax.submodels.base import Submodel
from suq_jax.submodels.bayesian.posterior import Posterior
from suq_jax.submodels.data import as_rows, count_rows
from suq_jax.submodels.given import Fixed
from suq_jax.submodels.learner import Learner, PreparingLearner, has_hook
from suq_jax.submodels.numerics.backend import matmul
from suq_jax.submodels.predictors.estimators import is_estimator
from suq_jax.submodels.resampling.bootstrap import Bootstrap
from suq_jax.submodels.resampling.schemes import Rows
from suq_jax.submodels.sources import naming

GRADIENTS = ("differences", "pathwise", "likelihood_ratio", "regression")
STEP = 0.75
"""Of a difference, in standard errors of the estimate: the slope that matters is the one across its error."""
LONGEST_FALL = 0.9
"""The share of itself that a positive parameter of non-negative data may lose in a move."""
ROUNDING = 8
"""A spread within this many units of the machine's precision is none."""

StreamModel: TypeAlias = Stream | Learner | Submodel


class Stencil(NamedTuple):
    """Where to take central differences: along the principal axes of the estimates' errors."""

    steps: Float[jax.Array, "axes parameters"]
    inverse: Float[jax.Array, "axes parameters"]
    """Turns the changes over the steps into a gradient."""


class Inputs:
    """A simulator's streams and known models. The streams' parameters lie end to end in one vector."""

    def __init__(self, submodels: Mapping[str, StreamModel], capacity: int) -> None:
        if not isinstance(submodels, Mapping):
            raise SuqError(f"`submodels` must be a dict from names to streams, not {type(submodels).__name__}.")
        self.known = {name: model.value for name, model in submodels.items() if isinstance(model, Fixed)}
        self._earlier: dict[str, Data] = {}
        self.streams: dict[str, RunningMean | Refitted] = {}
        for name in (name for name in submodels if name not in self.known):
            with naming(name):
                learner, rows = _learner_and_rows(name, submodels[name])
                room = getattr(submodels[name], "capacity", None)
                room = room or capacity + (0 if rows is None else count_rows(rows))
                self.streams[name] = _estimator(name, learner, rows, room)
            if rows is not None:
                self._earlier[name] = rows
        if not self.streams:
            raise SuqError("Every submodel is Fixed, so no data can stream in. Use `kn`.")
        self.shapes = {name: stream.shape for name, stream in self.streams.items()}
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.places = dict(zip(self.streams, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        self.size = ends[-1]

    def first_moments(self) -> dict[str, Moments]:
        empty = {name: stream.empty() for name, stream in self.streams.items()}
        return self.absorb(empty, as_batches(self._earlier, None, self.streams))

    def absorb(self, moments: dict[str, Moments], batches: Mapping[str, Batch]) -> dict[str, Moments]:
        return moments | {name: self.streams[name].absorb(moments[name], batch) for name, batch in batches.items()}

    def parameters(self, moments: Mapping[str, Moments]) -> Float[jax.Array, " parameters"]:
        """NaN for a stream whose data cannot give its parameter."""
        return jnp.concatenate([stream.parameter(moments[name]) for name, stream in self.streams.items()])

    def instances(self, parameters: Float[jax.Array, " parameters"]) -> dict[str, Instance]:
        return {name: stream.instance(parameters[self.places[name]]) for name, stream in self.streams.items()}

    def stencil(self, moments: Mapping[str, Moments]) -> Stencil:
        parts = [_stencil(moments[name], stream.fewest_rows_for_steps) for name, stream in self.streams.items()]
        return Stencil(*(block_diag(*blocks) for blocks in zip(*parts, strict=True)))

    def around(self, moments: Mapping[str, Moments], errors: jax.Array) -> Float[jax.Array, "points parameters"]:
        """The estimate, then points so many standard `errors` to either side of it along each principal axis."""
        centre = self.parameters(moments)
        steps = self.stencil(moments).steps * errors / STEP
        moves = jnp.concatenate([jnp.zeros((1, self.size)), steps, -steps])
        # Under a negative rate or duration, a simulator's loop might never end.
        is_positive = centre > 0
        for name, place in self.places.items():
            has_no_negatives = jnp.stack([(leaf >= 0).all() for leaf in jax.tree.leaves(moments[name].kept)]).all()
            is_positive = is_positive.at[place].set(is_positive[place] & has_no_negatives)
        falls = jnp.where(is_positive, -moves / centre, 0).max(axis=1, keepdims=True)
        return centre + moves / jnp.maximum(falls / LONGEST_FALL, 1)

    def output(
        self,
        simulator: SimulatorFunction,
        kpi: str | None,
        key: jax.Array,
        parameters: Float[jax.Array, " parameters"],
        decision: Decision,
    ) -> Float[jax.Array, ""]:
        return pick(traced_outputs(simulator, key, self.known | self.instances(parameters), decision=decision), kpi)

    def output_and_term(
        self,
        simulator: SimulatorFunction,
        kpi: str | None,
        gradient: str,
        key: jax.Array,
        parameters: Float[jax.Array, " parameters"],
        stencil: Stencil,
        decision: Decision,
    ) -> tuple[jax.Array, jax.Array]:
        """One replication, and its term in the gradient estimator: a slope, a score or its inputs' deviation."""

        def output_at(point: jax.Array) -> jax.Array:
            return self.output(simulator, kpi, key, point, decision)

        if gradient == "differences":
            moves = jnp.concatenate([jnp.zeros((1, self.size)), stencil.steps, -stencil.steps])
            outputs = jax.vmap(output_at)(parameters + moves)
            above, below = outputs[1:].reshape(2, -1)
            return outputs[0], ((above - below)[:, None] / 2 * stencil.inverse).sum(axis=0)
        if gradient == "pathwise":
            return jax.jacfwd(lambda at: (output_at(at),) * 2, has_aux=True)(parameters)[::-1]
        assert isinstance(simulator, DrawAndCost)
        inputs = draw_inputs(simulator, key, self.known | self.instances(parameters), decision, self.streams)
        output = pick(traced_outputs(simulator.cost, inputs, decision), kpi)
        if gradient == "regression":
            means = {name: stream for name, stream in self.streams.items() if isinstance(stream, RunningMean)}
            averages = [stream.statistics(inputs[name]).mean(axis=0) for name, stream in means.items()]
            return output, jnp.concatenate(averages) - parameters
        score = jax.jacfwd(lambda at: log_density(self.instances(at), inputs, decision, simulator.dependent))
        return output, score(parameters)


def _learner_and_rows(name: str, submodel: object) -> tuple[object, Data | None]:
    if not isinstance(submodel, Bootstrap | Posterior):
        return submodel, None
    if submodel.group is not None or not isinstance(getattr(submodel, "scheme", None), Rows | None):
        raise SuqError("streams must be independent, row by row, so it can have no `group` or `scheme`.")
    if isinstance(submodel, Bootstrap):
        return submodel.learner, as_rows(submodel.data)
    if submodel.prior and not all(hasattr(prior, "log_prob") for prior in submodel.prior.values()):
        raise SuqError("its `prior` fixes a parameter that the learner would estimate. Write the model as a Stream.")
    if submodel.prior:
        warn(f"The prior of {name!r} is not used: this method's guarantee is over repeated data.")
    return submodel.model, as_rows(submodel.data)


def _estimator(name: str, learner: object, rows: Data | None, capacity: int) -> RunningMean | Refitted:
    if isinstance(learner, Stream):
        return RunningMean(name, learner)
    if type(learner) in FAMILIES and not isinstance(rows, tuple):
        return RunningMean(name, FAMILIES[type(learner)])
    kind = getattr(learner, "__name__", type(learner).__name__)
    if isinstance(learner, type) or is_estimator(learner) or not has_hook(learner, Learner):
        raise SuqError(
            f"{kind} cannot be estimated again inside JAX as data arrive. Give a parametric learner such as Gamma(), "
            "alone or in a Bootstrap or Posterior; a Stream; or Fixed."
        )
    if rows is None:
        try:
            return Refitted(name, learner, np.zeros(1), capacity)
        except (TypeError, IndexError, AttributeError, ValueError) as error:
            if isinstance(error, SuqError):
                raise
            raise SuqError(
                f"{kind} cannot fit single numbers. Give it first data: Bootstrap(learner, rows)."
            ) from error
    if has_hook(learner, PreparingLearner):
        settled, prepared = learner.prepare(rows)
        is_alike = len({jax.tree.structure(prepared), jax.tree.structure(rows)}) == 1
        if not (is_alike and jax.tree.all(jax.tree.map(np.array_equal, prepared, rows))):
            raise SuqError(
                f"{kind} recodes these data before it fits them, which it cannot do inside JAX. Give all rows in the "
                "form that its `prepare` returns, or use a LiveTwin."
            )
        return Refitted(name, settled, prepared, capacity)
    return Refitted(name, learner, rows, capacity)


def _stencil(moments: Moments, fewest_rows: int) -> Stencil:
    """An axis along which the data have not varied gets no step."""
    rows = jnp.maximum(moments.rows, fewest_rows)
    covariance = moments.scatter / jnp.maximum(moments.rows, 1) / rows * STEP**2
    rounding = ROUNDING * jnp.finfo(covariance.dtype).eps
    spreads = jnp.sqrt(jnp.diag(covariance))
    varies = spreads > rounding * jnp.abs(moments.mean)
    units = jnp.where(varies, 1 / spreads, 0)
    correlation = units[:, None] * covariance * units
    sizes, axes = jnp.linalg.eigh(correlation) if len(units) > 1 else (correlation[0], jnp.ones((1, 1)))
    lengths = jnp.where(sizes > rounding * len(sizes), jnp.sqrt(sizes), 0)
    steps = matmul(jnp.diag(lengths), axes.T) * jnp.where(varies, spreads, 0)
    return Stencil(steps, jnp.where(lengths > 0, 1 / lengths, 0)[:, None] * axes.T * units)
