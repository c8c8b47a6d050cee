"""A Newton step on a trained perceptron's last layer, with all the rows at once.

Adam ends wherever its last few thousand rows left it, so its error in a smooth quantity such as the mean prediction is
that of so many rows, however many there are. The last layer is a convex problem, and solving it takes that error out.
"""

from collections.abc import Callable

import jax
import jax.numpy as jnp
from jaxtyping import Float

from suq_jax.submodels.learner import Weights
from suq_jax.submodels.neural.predictors import Perceptron
from suq_jax.submodels.numerics.backend import TINY, matmul

_SIZES = (0.0, 0.25, 0.5, 1.0)  # of the step, of which the best is taken
_DAMPING = 3.0  # rows' worth of curvature. Flatter directions stay as trained, since solving for them would overfit.
_SOLVER_ITERATIONS = 32


def polished(
    network: Perceptron,
    x: Float[jax.Array, "rows features"],
    loss: Callable[[jax.Array, jax.Array], jax.Array],
    weights: Weights,
    penalty: float,
) -> Perceptron:
    """`loss(outputs, rows)` gives a loss per row. The objective is that of the training."""
    weights = jnp.asarray(weights, jnp.float32)
    is_seen = weights > 0
    rows = jnp.where(is_seen, jnp.arange(len(x)), jnp.argmax(is_seen))  # A row of no weight may hold anything.
    hidden = jnp.pad(network.last_inputs(x[rows]), ((0, 0), (1, 0)), constant_values=1)
    start = jnp.vstack([network.biases[-1], network.kernels[-1]])

    def objective(block: jax.Array, outputs: jax.Array) -> jax.Array:
        return matmul(weights, loss(outputs, rows)) + penalty * (block[1:] ** 2).sum() / 2

    # All the outputs share one curvature for each row, which is exact for least squares and for two classes.
    outputs = matmul(hidden, start)
    curvature = weights * _largest_curvature(lambda outputs: loss(outputs, rows).sum(), outputs)
    scaled = hidden * jnp.sqrt(curvature)[:, None]
    gram = jnp.einsum("ri,rj->ij", scaled, scaled, precision="highest")
    gram += (penalty + _DAMPING * jnp.trace(gram) / weights.sum()) * jnp.eye(len(gram), dtype=gram.dtype)
    from_penalty, slopes = jax.grad(objective, (0, 1))(start, outputs)
    step = _solve(gram, from_penalty + jnp.einsum("ri,rk->ik", hidden, slopes, precision="highest"))

    change = matmul(hidden, step)
    sizes = jnp.array(_SIZES, jnp.float32)
    size = sizes[jax.vmap(lambda size: objective(start - size * step, outputs - size * change))(sizes).argmin()]
    block = start - size * step
    return Perceptron((*network.kernels[:-1], block[1:]), (*network.biases[:-1], block[0]))


def _solve(matrix: Float[jax.Array, "size size"], right: Float[jax.Array, "size columns"]) -> jax.Array:
    """By conjugate gradients, since refits that called LAPACK could not run side by side."""

    def advance(_: int, state: tuple[jax.Array, ...]) -> tuple[jax.Array, ...]:
        solution, residual, direction = state
        image = matmul(matrix, direction)
        before = (residual**2).sum(axis=0)
        length = before / ((direction * image).sum(axis=0) + TINY)
        residual -= length * image
        turn = (residual**2).sum(axis=0) / (before + TINY)
        return solution + length * direction, residual, residual + turn * direction

    return jax.lax.fori_loop(0, _SOLVER_ITERATIONS, advance, (jnp.zeros_like(right), right, right))[0]


def _largest_curvature(
    total: Callable[[jax.Array], jax.Array], outputs: Float[jax.Array, "rows outputs"]
) -> Float[jax.Array, " rows"]:
    """Gershgorin's bound on each row's, from the column of its Hessian at its largest output."""
    chosen = jax.nn.one_hot(outputs.argmax(axis=1), outputs.shape[1], dtype=outputs.dtype)
    return jnp.abs(jax.jvp(jax.grad(total), (outputs,), (chosen,))[1]).sum(axis=1)
