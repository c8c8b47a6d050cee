"""Inputs whose parameters are running means of their data, and the gradient of an output in those parameters."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import NamedTuple, TypeAlias

import jax
import jax.numpy as jnp
from jaxtyping import Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require
from suq_jax.core.types import Data, Decision, Instance, SimulatorFunction
from suq_jax.optimization.problems import DrawAndCost, draw_inputs, log_density, pick, traced_outputs
from suq_jax.optimization.streaming.batches import Batch, as_batches
from suq_jax.submodels.given import Fixed
from suq_jax.submodels.inputs import distributions, families
from suq_jax.submodels.resampling.bootstrap import Bootstrap
from suq_jax.submodels.resampling.schemes import Rows

GRADIENTS = ("pathwise", "likelihood_ratio", "regression")
FEW_ROWS = 8
"""Fewer data may lie close together by chance."""
RESOLUTION = 100
"""A variance must be this many times the rounding error of the raw second moment that it is taken from."""


@dataclasses.dataclass(frozen=True)
class Stream:
    """An input model whose parameter is the mean of `statistic(row)` over all its data so far.

    `build(parameter)` gives the instance. By default the statistic is the row itself, and a row is one number;
    `shape` is that of a larger row. So an exponential is `Stream(lambda mean: ExponentialDistribution(1 / mean))`.
    """

    build: Callable[[jax.Array], Instance]
    statistic: Callable[[jax.Array], jax.Array] = jnp.asarray
    shape: tuple[int, ...] = ()


StreamModel: TypeAlias = Stream | families.Exponential | families.Normal | families.LogNormal | Bootstrap | Fixed


def _mean_and_std(moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    return moments[0], jnp.sqrt(moments[1] - moments[0] ** 2)


FAMILIES: dict[type, Stream] = {
    families.Exponential: Stream(lambda mean: distributions.ExponentialDistribution(1 / mean)),
    families.Normal: Stream(
        lambda moments: distributions.NormalDistribution(*_mean_and_std(moments)), lambda x: jnp.stack([x, x * x])
    ),
    families.LogNormal: Stream(
        lambda moments: distributions.LogNormalDistribution(*_mean_and_std(moments)),
        lambda x: jnp.stack([jnp.log(x), jnp.log(x) ** 2]),
    ),
}


class Moments(NamedTuple):
    """Of one stream's flattened statistic."""

    rows: Float[jax.Array, ""]
    mean: Float[jax.Array, " entries"]
    scatter: Float[jax.Array, "entries entries"]

    @property
    def covariance(self) -> Float[jax.Array, "entries entries"]:
        return self.scatter / jnp.maximum(self.rows - 1, 1)


def _rows(name: str, bootstrap: Bootstrap) -> Data:
    if bootstrap.group is not None or not isinstance(bootstrap.scheme, Rows | None):
        raise SuqError(f"Streams must be independent, row by row, so {name!r} can have no `group` or `scheme`.")
    return bootstrap.data


def _as_stream(name: str, submodel: object) -> Stream:
    model = submodel.learner if isinstance(submodel, Bootstrap) else submodel
    stream = FAMILIES.get(type(model), model)
    if not isinstance(stream, Stream):
        raise SuqError(
            f"Submodel {name!r} is a {type(stream).__name__}. This method estimates parameters as running means: "
            "give Exponential(), Normal() or LogNormal(), alone or in a Bootstrap; a Stream; or Fixed."
        )
    return stream


class Inputs:
    """A simulator's streams and known models. The streams' parameters lie end to end in one vector."""

    def __init__(self, submodels: Mapping[str, StreamModel]) -> None:
        if not isinstance(submodels, Mapping):
            raise SuqError(f"`submodels` must be a dict from names to streams, not {type(submodels).__name__}.")
        self.known = {name: model.value for name, model in submodels.items() if isinstance(model, Fixed)}
        self._earlier = {name: _rows(name, m) for name, m in submodels.items() if isinstance(m, Bootstrap)}
        self.streams = {name: _as_stream(name, model) for name, model in submodels.items() if name not in self.known}
        if not self.streams:
            raise SuqError("Every submodel is Fixed, so no data can stream in. Use `kn`.")
        self.shapes = {n: jax.eval_shape(s.statistic, jnp.ones(s.shape)).shape for n, s in self.streams.items()}
        ends = list(itertools.accumulate(map(math.prod, self.shapes.values()), initial=0))
        self.places = dict(zip(self.streams, itertools.starmap(slice, itertools.pairwise(ends)), strict=True))
        self.size = ends[-1]

    def first_moments(self) -> dict[str, Moments]:
        sizes = {name: math.prod(shape) for name, shape in self.shapes.items()}
        empty = {name: Moments(jnp.zeros(()), jnp.zeros(size), jnp.zeros((size, size))) for name, size in sizes.items()}
        return self.absorb(empty, as_batches(self._earlier, None, self.streams))

    def absorb(self, moments: dict[str, Moments], batches: Mapping[str, Batch]) -> dict[str, Moments]:
        """Welford's update, a batch at a time."""
        moments = dict(moments)
        for name, batch in batches.items():
            if (shape := jnp.shape(batch.rows)[1:]) != self.streams[name].shape:
                raise SuqError(f"A row of {name!r} has shape {shape}, but its Stream's is {self.streams[name].shape}.")
            old = moments[name]
            values = self._statistics(name, batch.rows)
            count = old.rows + batch.weights.sum()
            mean = old.mean + batch.total(values - old.mean) / jnp.maximum(count, 1)
            own = batch.total(values) / jnp.maximum(batch.weights.sum(), 1)
            within = batch.total((values - own)[:, :, None] * (values - own)[:, None])
            moments[name] = Moments(
                count, mean, old.scatter + within + old.rows * jnp.outer(mean - old.mean, own - old.mean)
            )
        return moments

    def parameters(self, moments: Mapping[str, Moments]) -> Float[jax.Array, " parameters"]:
        """NaN for a stream whose data cannot give its parameter."""
        return jnp.concatenate([self._parameter(name, moments[name]) for name in self.streams])

    def instances(self, parameters: Float[jax.Array, " parameters"]) -> dict[str, Instance]:
        return {n: s.build(parameters[self.places[n]].reshape(self.shapes[n])) for n, s in self.streams.items()}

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
        decision: Decision,
    ) -> tuple[jax.Array, jax.Array]:
        """One replication, and its term in the gradient estimator: a derivative, a score or its inputs' deviation."""
        if gradient == "pathwise":
            twice = jax.jacfwd(lambda at: (self.output(simulator, kpi, key, at, decision),) * 2, has_aux=True)
            return twice(parameters)[::-1]
        assert isinstance(simulator, DrawAndCost)
        inputs = draw_inputs(simulator, key, self.known | self.instances(parameters), decision, self.streams)
        output = pick(traced_outputs(simulator.cost, inputs, decision), kpi)
        if gradient == "regression":
            averages = [self._statistics(name, inputs[name]).mean(axis=0) for name in self.streams]
            return output, jnp.concatenate(averages) - parameters
        score = jax.jacfwd(lambda at: log_density(self.instances(at), inputs, decision, simulator.dependent))
        return output, score(parameters)

    def _parameter(self, name: str, moments: Moments) -> jax.Array:
        if self.streams[name].build not in (FAMILIES[families.Normal].build, FAMILIES[families.LogNormal].build):
            return require(moments.rows > 0, f"{name!r} needs data in the first stage.", moments.mean)
        mean = require(moments.rows > 1, f"{name!r} needs two different data in the first stage.", moments.mean)
        least_variance = RESOLUTION * jnp.finfo(mean.dtype).eps * mean[1]
        is_resolved = (moments.rows < FEW_ROWS) | (least_variance < moments.covariance[0, 0])
        message = f"The data of {name!r} vary too little for their size. Subtract their offset, or turn on x64."
        return require(is_resolved, message, mean)

    def _statistics(self, name: str, values: ArrayLike) -> Float[jax.Array, "rows entries"]:
        rows = jnp.asarray(values, float).reshape(-1, *self.streams[name].shape)
        return jax.vmap(self.streams[name].statistic)(rows).reshape(len(rows), -1).astype(float)
