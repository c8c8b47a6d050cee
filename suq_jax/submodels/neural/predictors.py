"""Trained networks as instances. They hold plain arrays, so calling one needs no flax."""

import math
from collections.abc import Callable, Sequence
from typing import TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray

from suq_jax.core.pytree import pytree
from suq_jax.submodels.neural.scaling import Scaling
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array
from suq_jax.submodels.predictors.regression import NoisyFunction
from suq_jax.submodels.predictors.supervised import Classifier, as_features

Network: TypeAlias = Callable[[Array], Array]
"""A pytree that maps `(..., inputs)` to `(..., outputs)`."""


@pytree
class Perceptron:
    """Affine layers with a ReLU between each two."""

    kernels: tuple[Float[Array, "_inputs _outputs"], ...]
    biases: tuple[Float[Array, " _outputs"], ...]

    def __call__(self, x: Float[Array, "*batch features"]) -> Array:
        return backend.matmul(self.last_inputs(x), self.kernels[-1]) + self.biases[-1]

    def last_inputs(self, x: Float[Array, "*batch features"]) -> Array:
        xp = backend.namespace(self, x)
        product = np.matmul if xp is np else backend.matmul
        for kernel, bias in zip(self.kernels[:-1], self.biases[:-1], strict=True):
            x = xp.maximum(product(x, kernel) + bias, 0)
        return x


@pytree
class NeuralClassifier(Classifier):
    """A network from standardised features to logits."""

    network: Network
    features: Scaling

    def logits(self, x: Float[Array, "*batch features"]) -> Float[Array, "*batch classes"]:
        return self.network(standard_features(self.features, x))


@pytree
class NeuralFunction(NoisyFunction):
    """A network from standardised features to standardised responses."""

    network: Network
    features: Scaling
    responses: Scaling
    noise: Array
    """The standard deviation of the responses about the function, which `sample` adds."""

    def __call__(self, x: Float[Array, "*batch features"]) -> Array:
        output = self.network(standard_features(self.features, x))
        return self.responses.restore(output if np.ndim(self.responses.centre) else output[..., 0])


def starting_weights(key: PRNGKeyArray, layers: Sequence[tuple[int, int]]) -> list[jax.Array]:
    """For each layer's (inputs, outputs), a row of biases above a kernel, uniform within 1 / sqrt(inputs).

    The biases are random too: at zero, every unit would bend at the centre of the data. One draw serves all the
    layers, because each draw is slow to compile on a CPU.
    """
    ends = np.cumsum([(1 + inputs) * outputs for inputs, outputs in layers])
    drawn = backend.computed_once(jax.random.uniform(key, (ends[-1],), jnp.float32, -1, 1))
    parts = jnp.split(drawn, ends[:-1])
    return [
        part.reshape(-1, outputs) / math.sqrt(inputs) for part, (inputs, outputs) in zip(parts, layers, strict=True)
    ]


def standard_features(scaling: Scaling, x: Array) -> Array:
    """`x` in standard units, with its features on the last axis."""
    return scaling.standardise(as_features(backend.namespace(scaling, x), x, np.shape(scaling.centre)[-1]))
