"""A perceptron to first order in its weights, which makes it a linear model with the network's own features.

There is a feature for each weight, but data inform only those directions in which some row's output moves. So a few
hundred rows' gradients serve as the basis (Nyström's method). Within a layer a gradient is an outer product, so their
inner products cost as much as the layer is wide, however many weights it has.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.pytree import pytree
from suq_jax.submodels.neural.predictors import Perceptron
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array

Blocks = list[Float[np.ndarray, "*draws _inputs_and_bias _outputs"]]
"""For each layer, a row of biases above the kernel."""

_NEGLIGIBLE = 1e-10  # of the largest squared length among the directions
_ROWS_AT_ONCE = 4096


@pytree
class LinearisedPerceptron:
    """The outputs of `network`, plus their first-order change when its weights move by those of `change`."""

    network: Perceptron
    change: Perceptron

    def __call__(self, x: Float[Array, "*batch features"]) -> Array:
        xp = backend.namespace(self, x)
        product = np.matmul if xp is np else backend.matmul
        value = product(x, self.network.kernels[0]) + self.network.biases[0]
        shift = product(x, self.change.kernels[0]) + self.change.biases[0]
        for depth in range(1, len(self.network.kernels)):
            kernel = self.network.kernels[depth]
            active = xp.maximum(value, 0)
            from_below = product(xp.where(value > 0, shift, 0), kernel)
            shift = from_below + product(active, self.change.kernels[depth]) + self.change.biases[depth]
            value = product(active, kernel) + self.network.biases[depth]
        return value + shift


@dataclasses.dataclass(frozen=True)
class Gradients:
    """Of some outputs in the weights. In each layer, one is the outer product of an `inputs` and a `slopes` row."""

    inputs: list[Float[np.ndarray, "rows _inputs_and_bias"]]
    slopes: list[Float[np.ndarray, "rows _outputs"]]

    @classmethod
    def of(cls, blocks: Blocks, x: Float[np.ndarray, "rows features"], mix: Float[np.ndarray, "#rows outputs"]) -> Self:
        """Of each row's outputs, combined by its `mix`."""
        inputs = forward(blocks, x)[0]
        slopes = [np.broadcast_to(mix, (len(x), mix.shape[-1]))]
        for block, layer in zip(blocks[:0:-1], inputs[:0:-1], strict=True):
            slopes.insert(0, (slopes[0] @ block[1:].T) * (layer[:, 1:] > 0))
        return cls(inputs, slopes)

    def dot(self, other: Self) -> Float[np.ndarray, "rows others"]:
        layers = zip(self.inputs, other.inputs, self.slopes, other.slopes, strict=True)
        return np.sum([(a @ b.T) * (c @ d.T) for a, b, c, d in layers], axis=0)


@dataclasses.dataclass(frozen=True)
class Basis:
    """Orthonormal directions in the space of the weights, each a combination of some rows' gradients."""

    blocks: Blocks
    anchors: Gradients
    combinations: Float[np.ndarray, "anchors directions"]

    @classmethod
    def of(cls, blocks: Blocks, x: Float[np.ndarray, "anchors features"], mix: np.ndarray) -> Self:
        anchors = Gradients.of(blocks, x, mix)
        squares, axes = np.linalg.eigh(anchors.dot(anchors))
        kept: Int[np.ndarray, " directions"] = np.flatnonzero(squares > _NEGLIGIBLE * squares[-1])
        return cls(blocks, anchors, axes[:, kept] / np.sqrt(squares[kept]))

    def features(self, x: np.ndarray, mixes: np.ndarray) -> Float[np.ndarray, "rows mixes directions"]:
        """How fast each of the `mixes` of each row's outputs moves in each direction."""
        found = np.empty((len(x), len(mixes), self.combinations.shape[1]))
        for start in range(0, len(x), _ROWS_AT_ONCE):
            rows = slice(start, start + _ROWS_AT_ONCE)
            for index, mix in enumerate(mixes):
                found[rows, index] = Gradients.of(self.blocks, x[rows], mix).dot(self.anchors) @ self.combinations
        return found

    def position(self) -> Float[np.ndarray, " directions"]:
        """The coordinates of the weights themselves."""
        layers = zip(self.anchors.inputs, self.blocks, self.anchors.slopes, strict=True)
        return sum(((inputs @ block) * slopes).sum(axis=1) for inputs, block, slopes in layers) @ self.combinations

    def weights(self, coordinates: Float[np.ndarray, "draws directions"]) -> Blocks:
        amounts = coordinates @ self.combinations.T
        layers = zip(self.anchors.inputs, self.anchors.slopes, strict=True)
        return [np.stack([(inputs.T * amount) @ slopes for amount in amounts]) for inputs, slopes in layers]


def forward(blocks: Blocks, x: np.ndarray) -> tuple[list[np.ndarray], Float[np.ndarray, "rows outputs"]]:
    """Each layer's inputs, after a column of ones, and the network's outputs."""
    inputs = []
    for block in blocks:
        inputs.append(np.column_stack([np.ones(len(x)), x]))
        output = inputs[-1] @ block
        x = np.maximum(output, 0)
    return inputs, output
