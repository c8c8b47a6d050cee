"""Inputs whose parameters are running means of their data, and the gradient of an output in those parameters."""

import dataclasses
import itertools
import math
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require
from suq_jax.optimization.problems import draw_inputs, log_density, pick, traced_outputs
from suq_jax.optimization.streaming.batches import Batch, as_batches
from suq_jax.submodels.given import Fixed
from suq_jax.submodels.inputs import distributions, families
from suq_jax.submodels.resampling.bootstrap import Bootstrap
from suq_jax.submodels.resampling.schemes import Rows

GRADIENTS = ("pathwise", "likelihood_ratio", "regression")
FEW_ROWS = 8
"""Fewer data may lie close together by chance."""


@dataclasses.dataclass(frozen=True)
class Stream:
    """An input model whose parameter is the mean of `statistic(row)` over all its data so far.

    `build(parameter)` gives the instance. By default the statistic is the row itself, and a row is one number;
    `shape` is that of a larger row. So an exponential is `Stream(lambda mean: ExponentialDistribution(1 / mean))`.
    """

    build: Callable[[jax.Array], Any]
    statistic: Callable[[jax.Array], jax.Array] = jnp.asarray
    shape: tuple[int, ...] = ()


def _mean_and_std(moments: jax.Array) -> tuple[jax.Array, jax.Array]:
    return moments[0], jnp.sqrt(moments[1] - moments[0] ** 2)


FAMILIES = {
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

    rows: jax.Array
    mean: jax.Array
    scatter: jax.Array

    @property
    def covariance(self) -> jax.Array:
        return self.scatter / jnp.maximum(self.rows - 1, 1)


def _rows(name: str, bootstrap: Bootstrap) -> Any:
    if bootstrap.group is not None or not isinstance(bootstrap.scheme, Rows | None):
        raise SuqError(f"Streams must be independent, row by row, so {name!r} can have no `group` or `scheme`.")
    return bootstrap.data


class Inputs:
    """A simulator's streams and known models. The streams' parameters lie end to end in one vector."""

    def __init__(self, submodels: Any) -> None:
        if not isinstance(submodels, Mapping):
            raise SuqError(f"`submodels` must be a dict from names to streams, not {type(submodels).__name__}.")
        self.known = {name: model.value for name, model in submodels.items() if isinstance(model, Fixed)}
        self._earlier = {name: _rows(name, m) for name, m in submodels.items() if isinstance(m, Bootstrap)}
        given = {n: m.learner if n in self._earlier else m for n, m in submodels.items() if n not in self.known}
        self.streams: dict[str, Any] = {name: FAMILIES.get(type(model), model) for name, model in given.items()}
        if not self.streams:
            raise SuqError("Every submodel is Fixed, so no data can stream in. Use `kn`.")
        for name, one in self.streams.items():
            if not isinstance(one, Stream):
                raise SuqError(
                    f"Submodel {name!r} is a {type(one).__name__}. This method estimates parameters as running means: "
                    "give Exponential(), Normal() or LogNormal(), alone or in a Bootstrap; a Stream; or Fixed."
                )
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
            old, values = moments[name], self._statistics(name, batch.rows)
            count = old.rows + batch.weights.sum()
            mean = old.mean + batch.total(values - old.mean) / jnp.maximum(count, 1)
            own = batch.total(values) / jnp.maximum(batch.weights.sum(), 1)
            within = batch.total((values - own)[:, :, None] * (values - own)[:, None])
            moments[name] = Moments(
                count, mean, old.scatter + within + old.rows * jnp.outer(mean - old.mean, own - old.mean)
            )
        return moments

    def parameters(self, moments: Mapping[str, Moments]) -> jax.Array:
        """NaN for a stream whose data cannot give its parameter."""
        return jnp.concatenate([self._parameter(name, moments[name]) for name in self.streams])

    def instances(self, parameters: jax.Array) -> dict[str, Any]:
        return {n: s.build(parameters[self.places[n]].reshape(self.shapes[n])) for n, s in self.streams.items()}

    def output(self, simulator: Any, kpi: str | None, key: jax.Array, parameters: jax.Array, decision: Any) -> Any:
        return pick(traced_outputs(simulator, key, self.known | self.instances(parameters), decision=decision), kpi)

    def output_and_clue(
        self, simulator: Any, kpi: str | None, gradient: str, key: jax.Array, parameters: jax.Array, decision: Any
    ) -> tuple[jax.Array, jax.Array]:
        """One replication, and what it tells of the gradient: its derivative, its score, or its inputs' deviation."""
        if gradient == "pathwise":
            twice = jax.jacfwd(lambda at: (self.output(simulator, kpi, key, at, decision),) * 2, has_aux=True)
            return twice(parameters)[::-1]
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
        # The variance is a difference of raw moments, of which rounding must not take more than a few percent.
        is_resolved = (moments.rows < FEW_ROWS) | (100 * jnp.finfo(mean.dtype).eps * mean[1] < moments.covariance[0, 0])
        message = f"The data of {name!r} vary too little for their size. Subtract their offset, or turn on x64."
        return require(is_resolved, message, mean)

    def _statistics(self, name: str, values: Any) -> jax.Array:
        rows = jnp.asarray(values, float).reshape(-1, *self.streams[name].shape)
        return jax.vmap(self.streams[name].statistic)(rows).reshape(len(rows), -1).astype(float)
