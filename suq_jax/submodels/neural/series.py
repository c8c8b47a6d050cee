"""A trained recurrent network as the law of a time series."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import ArrayLike, Bool, Float

from suq_jax.core.errors import SuqError
from suq_jax.core.pytree import pytree, static, take
from suq_jax.submodels.neural.generative import as_events, from_events
from suq_jax.submodels.neural.mixture import NormalMixture
from suq_jax.submodels.neural.modules import FlaxNetwork, linear_layer
from suq_jax.submodels.neural.predictors import starting_weights
from suq_jax.submodels.neural.scaling import Scaling
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array, Randomness, Shape


class Memory(NamedTuple):
    """All that the network keeps of a series' past."""

    cell: Array
    hidden: Array
    last: Array


class Forecaster(nnx.Module):
    """The next standardised value is `persistence` times the last, plus a mixture that an LSTM chooses.

    An LSTM's output is bounded, so with a persistence within [-1, 1] no series that it generates can explode.
    """

    def __init__(self, columns: int, hidden: int, components: int, *, rngs: nnx.Rngs) -> None:
        layers = [(columns + hidden, 4 * hidden), (hidden, NormalMixture.width(components, columns))]
        gates, head = starting_weights(rngs.params(), layers)
        self.lstm = nnx.OptimizedLSTMCell(
            columns,
            hidden,
            kernel_init=lambda *_: gates[1 : 1 + columns],
            recurrent_kernel_init=lambda *_: gates[1 + columns :],
            rngs=rngs,
        )
        self.head = linear_layer(head, rngs)
        self.persistence = nnx.Variable(jnp.zeros(columns, jnp.float32))

    def remember(self, memory: Memory, value: Float[jax.Array, "*paths columns"]) -> Memory:
        value = value.astype(jnp.float32)
        return Memory(*self.lstm((jnp.asarray(memory.cell), jnp.asarray(memory.hidden)), value)[0], value)

    def read(
        self,
        series: Float[jax.Array, "time *paths columns"],
        present: Bool[ArrayLike, "..."] = True,
        memory: Memory | None = None,
    ) -> Memory:
        """The memory after each value of `series`, `(time, ..., columns)`. It skips values not `present`."""
        if memory is None:
            blank = jnp.zeros((*series.shape[1:-1], self.lstm.hidden_features), jnp.float32)
            memory = Memory(blank, blank, jnp.zeros(series.shape[1:], jnp.float32))

        def advance(memory: Memory, step: tuple[jax.Array, jax.Array]) -> tuple[Memory, Memory]:
            value, counts = step
            pairs = zip(self.remember(memory, value), memory, strict=True)
            memory = Memory(*(jnp.where(counts[..., None], new, old) for new, old in pairs))
            return memory, memory

        return jax.lax.scan(advance, memory, (series, jnp.broadcast_to(present, series.shape[:-1])))[1]

    def log_prob(self, memory: Memory, value: Float[jax.Array, "*paths columns"]) -> Array:
        return self._mixture(memory).log_prob(value - self.persistence[...] * memory.last)

    def draw(self, memory: Memory, noise: Float[jax.Array, "*paths 1+columns"]) -> Float[jax.Array, "*paths columns"]:
        return self.persistence[...] * memory.last + self._mixture(memory).draw(noise)

    def generate(self, memory: Memory, noise: jax.Array) -> tuple[Memory, jax.Array]:
        """The memory afterwards, and a value for each step of `noise`, `(time, ..., 1 + columns)`."""

        def advance(memory: Memory, noise: jax.Array) -> tuple[Memory, jax.Array]:
            value = self.draw(memory, noise)
            return self.remember(memory, value), value

        return jax.lax.scan(advance, _broadcast(memory, noise.shape[1:-1]), noise)

    def log_probs(
        self, starts: Memory, series: Float[jax.Array, "time *paths columns"]
    ) -> Float[jax.Array, " time *paths"]:
        """log p(value | the values before it), for a series that follows any one of `starts` with equal chance."""
        paths = (*series.shape[1:-1], len(starts.last))
        series = jnp.broadcast_to(series[..., None, :], (len(series), *paths, series.shape[-1]))

        def advance(carry: tuple[Memory, jax.Array], value: jax.Array) -> tuple[tuple[Memory, jax.Array], jax.Array]:
            memory, log_weights = carry
            joint = log_weights + self.log_prob(memory, value).astype(log_weights.dtype)
            term = jax.nn.logsumexp(joint, -1)
            return (self.remember(memory, value), joint - term[..., None]), term

        even = jnp.full(paths, -math.log(paths[-1]), jnp.float32)
        return jax.lax.scan(advance, (_broadcast(starts, paths), even), series)[1]

    def _mixture(self, memory: Memory) -> NormalMixture:
        return NormalMixture.of(self.head(jnp.asarray(memory.hidden)), memory.last.shape[-1])


@pytree
class SeriesDistribution:
    """The law of a stationary series. Time is the last axis of a shape, before the values' own columns."""

    network: FlaxNetwork
    values: Scaling
    starts: Memory
    """Memories at moments spread over the data, from which a series with no history sets out."""
    window: int = static()

    def sample(self, key: Randomness, shape: Shape = (), *, given: Array | None = None) -> Array:
        """Independent series of `shape[-1]` values each, which continue the history `given` if there is one."""
        *paths, length = backend.as_shape(shape) or (1,)
        noise, memory = self._noise_and_memory(key, tuple(paths), given, length)
        _, standard = self.network.apply(Forecaster.generate, memory, noise)
        standard = backend.namespace(standard).moveaxis(standard[len(standard) - length :], 0, -2)
        return from_events(self.values, standard[0] if shape == () else standard)

    def start(self, key: Randomness, *, given: Array | None = None) -> Memory:
        """The memory from which `step` goes on, for a simulator that needs values one at a time."""
        noise, memory = self._noise_and_memory(key, (), given, 0)
        return self.network.apply(Forecaster.generate, memory, noise)[0]

    def step(self, key: Randomness, memory: Memory) -> tuple[Array, Memory]:
        """The next value, and the memory that includes it."""
        noise = backend.normal(key, (1, 1 + np.size(self.values.centre)))
        memory, standard = self.network.apply(Forecaster.generate, memory, noise)
        return from_events(self.values, standard[0]), memory

    def log_prob(self, value: Array, given: Array | None = None) -> Array:
        """The log density of each value of a series given those before it. Their sum is that of the series."""
        value = as_events(self.values, value)
        if value.ndim == 1:
            return self.log_prob(value.reshape(1, *np.shape(self.values.centre)), given)[0]
        starts = self.starts if given is None else take(self._after(given), None)
        standard = self.values.standardise(value)
        terms = self.network.apply(Forecaster.log_probs, starts, backend.namespace(standard).moveaxis(standard, -2, 0))
        return backend.namespace(terms).moveaxis(terms, 0, -1) + self.values.log_slope(value).sum(axis=-1)

    def _noise_and_memory(
        self, key: Randomness, paths: tuple[int, ...], given: Array | None, length: int
    ) -> tuple[Array, Memory]:
        """Noise, and the memory to use it on. With no history, a window's more noise varies the stored start."""
        width = 1 + np.size(self.values.centre)
        if given is not None:
            return backend.normal(key, (length, *paths, width)), self._after(given)
        noise = backend.normal(key, (1 + self.window + length, *paths, width))
        xp = backend.namespace(self, noise)
        count = len(self.starts.last)
        chosen = xp.minimum(backend.special(xp).ndtr(noise[0, ..., 0]) * count, count - 1).astype(int)
        return noise[1:], Memory(*(xp.asarray(part)[chosen] for part in self.starts))

    def _after(self, history: Array) -> Memory:
        history = as_events(self.values, history)
        if history.ndim > 2 or history.size == 0:
            raise SuqError("`given` must be one history of at least one value, oldest first. Use vmap for several.")
        standard = self.values.standardise(history.reshape(-1, history.shape[-1]))
        return take(self.network.apply(Forecaster.read, standard), -1)


def _broadcast(memory: Memory, paths: tuple[int, ...]) -> Memory:
    return Memory(*(jnp.broadcast_to(part, (*paths, part.shape[-1])).astype(jnp.float32) for part in memory))
