"""The built-in flax module, and the way any flax module becomes a pytree of plain arrays."""

import functools
import itertools
from collections.abc import Callable, Sequence
from typing import Any, Self, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from flax import nnx
from jaxtyping import PyTree

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.pytree import pytree, static
from suq_jax.submodels.neural.predictors import Perceptron, starting_weights
from suq_jax.submodels.numerics import backend
from suq_jax.submodels.numerics.backend import Array

Builder: TypeAlias = Callable[..., nnx.Module]
"""`build(*sizes, rngs=rngs)`, as the constructor of `nnx.Linear` is."""


class MLP(nnx.Module):
    """A `Perceptron` in training. `widths` runs from the inputs to the outputs; or `start` gives its weights."""

    def __init__(self, widths: Sequence[int] = (), *, rngs: nnx.Rngs, start: Sequence[jax.Array] = ()) -> None:
        blocks = start or starting_weights(rngs.params(), list(itertools.pairwise(widths)))
        self.layers = nnx.List([linear_layer(block, rngs) for block in blocks])

    def __call__(self, x: Array) -> jax.Array:
        *hidden, last = self.layers
        x = jnp.asarray(x)
        for layer in hidden:
            x = jax.nn.relu(layer(x))
        return last(x)

    def frozen(self) -> Perceptron:
        kernels = tuple(layer.kernel[...] for layer in self.layers)
        biases = tuple(layer.bias[...] for layer in self.layers if layer.bias is not None)
        return Perceptron(kernels, biases)


def linear_layer(block: jax.Array, rngs: nnx.Rngs) -> nnx.Linear:
    """The layer that starts from one block of `starting_weights`."""
    kernel = block[1:]
    bias = block[0]
    return nnx.Linear(*kernel.shape, kernel_init=lambda *_: kernel, bias_init=lambda *_: bias, rngs=rngs)


def as_widths(hidden: object) -> tuple[int, ...]:
    """The widths of the hidden layers, from one number or several."""
    widths = hidden if isinstance(hidden, list | tuple | np.ndarray) else [hidden]
    return tuple(check_count("hidden", width) for width in widths)


@pytree
class FlaxNetwork:
    """A flax module in evaluation mode.

    It keeps the module's recipe, not its graph: two graphs of one module need not compare equal, and then
    instances from two programs could not be stacked.
    """

    arrays: tuple[Array, ...]
    build: Builder = static()
    sizes: tuple[int, ...] = static()

    @classmethod
    def of(cls, module: nnx.Module, build: Builder, sizes: tuple[int, ...]) -> Self:
        leaves = jax.tree.leaves(nnx.state(module))
        return cls(tuple(jax.random.key_data(x) if _is_key(x) else x for x in leaves), build, sizes)

    def module(self) -> Any:
        graph, layout = _skeleton(self.build, self.sizes)
        leaves = [
            jax.random.wrap_key_data(jnp.asarray(array)) if _is_key(like) else jnp.asarray(array)
            for array, like in zip(self.arrays, jax.tree.leaves(layout), strict=True)
        ]
        module = nnx.merge(graph, jax.tree.unflatten(jax.tree.structure(layout), leaves))
        module.eval()
        return module

    def apply(self, function: Callable[..., PyTree], *arguments: PyTree) -> PyTree:
        """`function(module, *arguments)`, compiled. It gives NumPy arrays if it was given no others."""
        result = _apply(self, function, arguments)
        return jax.tree.map(np.asarray, result) if backend.namespace(self, arguments) is np else result

    def __call__(self, x: Array) -> Array:
        return self.apply(_on_rows, x)


def checked_module(build: Builder, inputs: int, outputs: int, rngs: nnx.Rngs) -> nnx.Module:
    """A user's module, built and shown to map `(rows, inputs)` to `(rows, outputs)`."""
    wanted = f"`build({inputs}, {outputs}, rngs=rngs)` must give a flax nnx module"
    try:
        module = build(inputs, outputs, rngs=rngs)
    except TypeError as error:
        raise SuqError(f"{wanted}, but failed: {error}") from error
    if not isinstance(module, nnx.Module):
        raise SuqError(f"{wanted}, not a {type(module).__name__}. Wrap a linen module in nnx.bridge.ToNNX.")
    if not jax.tree.leaves(nnx.state(module, nnx.Param)):
        raise SuqError(f"{wanted} with parameters to train, but this one has no `nnx.Param`.")
    wanted += f" that maps shape (rows, {inputs}) to (rows, {outputs})"
    graph, state = nnx.split(module)
    try:
        found = jax.eval_shape(lambda x: nnx.merge(graph, state, copy=True)(x), jnp.zeros((3, inputs), jnp.float32))
    except (TypeError, ValueError) as error:
        raise SuqError(f"{wanted}, but calling it failed: {error}") from error
    if getattr(found, "shape", None) != (3, outputs):
        raise SuqError(f"{wanted}, but for 3 rows it gave {getattr(found, 'shape', found)}.")
    return module


@functools.partial(jax.jit, static_argnums=1)
def _apply(network: FlaxNetwork, function: Callable[..., PyTree], arguments: PyTree) -> PyTree:
    with jax.default_matmul_precision("highest"):
        return function(network.module(), *arguments)


def _on_rows(module: Callable[[jax.Array], jax.Array], x: jax.Array) -> jax.Array:
    """The module sees what it saw in training, a float32 matrix, whatever the caller's shape."""
    output = module(x.reshape(-1, x.shape[-1]).astype(jnp.float32))
    return output.reshape(*x.shape[:-1], output.shape[-1])


@functools.lru_cache(maxsize=64)
def _skeleton(build: Builder, sizes: tuple[int, ...]) -> tuple[nnx.GraphDef, nnx.State]:
    return nnx.split(nnx.eval_shape(lambda: build(*sizes, rngs=nnx.Rngs(0))))


def _is_key(leaf: object) -> bool:
    return jnp.issubdtype(getattr(leaf, "dtype", float), jax.dtypes.prng_key)
