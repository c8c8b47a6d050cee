"""The numerical steps that learners share: weighted moments, and maximising a likelihood under `vmap`."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Float

from suq_jax.submodels.learner import Weights
from suq_jax.submodels.numerics.backend import TINY, Array, Numeric, matmul

_MAX_STEPS = 300
_MOST_FORWARD = 6  # parameters that are differentiated in forward mode
_SUFFICIENT_INCREASE = 1e-4  # Armijo's share of the increase that the gradient promises
_BACKTRACKING = 0.25
_ROUNDING_ERRORS = 16  # in the objective, in units of the machine's epsilon
_LEAST_VARIANCE = 1e-3  # so that a collapsed BFGS covariance cannot pass a steep point for the maximum


def as_float(values: Numeric | Sequence[float]) -> jax.Array:
    return jnp.asarray(values, float)


def weighted_moments(
    values: Float[Array, " rows *columns"], weights: Weights
) -> tuple[Float[jax.Array, "*columns"], Float[jax.Array, "*columns"]]:
    """Mean and standard deviation down the rows, in any units and at any offset. Constants give exactly 0."""
    shares = (weights / weights.sum()).reshape(-1, *[1] * (values.ndim - 1))
    reference = values[jnp.argmax(weights)]
    deviations = jnp.where(shares > 0, values - reference, 0.0)
    size = jnp.abs(deviations).max(axis=0)
    scaled = deviations / jnp.where(size > 0, size, 1.0)
    mean = (shares * scaled).sum(axis=0)
    return reference + size * mean, size * jnp.sqrt((shares * (scaled - mean) ** 2).sum(axis=0))


def never_zero(std: Array) -> jax.Array:
    """`std`, or for constant data a spread too small to see, so that densities and scores are still numbers."""
    return jnp.where(std == 0, TINY, std)


def rounded_to_float32(values: Array) -> jax.Array:
    """The nearest float32 numbers, in the type of `values`: a simulator of either precision sees the very same ones."""
    return jax.lax.reduce_precision(values, exponent_bits=8, mantissa_bits=23)


def origin(mean: jax.Array, std: Array, slack: float = 30.0) -> jax.Array:
    """Where to measure a feature from: zero, unless its values lie over `slack` deviations away from zero.

    Coefficients of ordinary data thus keep their textbook meaning, and an offset costs no precision.
    """
    return jnp.where(jnp.abs(mean) > slack * std, rounded_to_float32(mean), 0.0)


def weighted_mean(terms: Array, weights: Weights) -> Float[jax.Array, ""]:
    """The weighted mean of a value per row. A row without weight may hold anything."""
    return jnp.where(weights > 0, weights * terms, 0.0).sum() / weights.sum()


class _Search(NamedTuple):
    point: Float[jax.Array, " size"]
    value: Float[jax.Array, ""]
    gradient: Float[jax.Array, " size"]
    covariance: Float[jax.Array, "size size"]
    step: Float[jax.Array, " size"]
    evaluations: jax.Array


def maximise(
    objective: Callable[[jax.Array], jax.Array], size: int, *, skip: Array | bool = False
) -> tuple[jax.Array, jax.Array]:
    """The maximum of a mean log likelihood by BFGS from zero, and whether it was reached.

    The coordinates should have about unit information. Backtracking shares the one loop, so the objective is
    compiled once and no member of a batch waits for another's line search.
    """
    zero = jnp.zeros(size)
    epsilon = float(jnp.finfo(zero.dtype).eps)
    # Newton decrements. The search aims at nearly full precision, and counts as converged at half of it.
    aim = 0.01 * epsilon**0.85
    accepted = 0.1 * epsilon**0.5

    def decrement(search: _Search) -> jax.Array:
        return matmul(search.gradient, matmul(search.covariance, search.gradient))

    def unfinished(search: _Search) -> jax.Array:
        improving = (decrement(search) > aim) & (jnp.abs(search.step).max() > epsilon)
        return ((search.evaluations == 0) | improving) & (search.evaluations < _MAX_STEPS) & ~jnp.asarray(skip)

    def advance(search: _Search) -> _Search:
        value, gradient = _value_and_gradient(objective, search.point + search.step)
        rounding = _ROUNDING_ERRORS * epsilon * (1 + jnp.abs(value))
        better = value + rounding >= search.value + _SUFFICIENT_INCREASE * matmul(search.gradient, search.step)
        better &= jnp.isfinite(value) & jnp.isfinite(gradient).all()
        gradient_change = search.gradient - gradient
        curvature = matmul(search.step, gradient_change)
        projection = jnp.eye(size) - jnp.outer(search.step, gradient_change) / curvature
        updated = matmul(matmul(projection, search.covariance), projection.T)
        updated += jnp.outer(search.step, search.step) / curvature
        covariance = jnp.where(curvature > 0, updated, search.covariance)
        step = matmul(covariance, gradient)
        step /= jnp.maximum(1.0, jnp.abs(step).max())
        moved = _Search(search.point + search.step, value, gradient, covariance, step, search.evaluations + 1)
        shortened = search._replace(step=_BACKTRACKING * search.step, evaluations=search.evaluations + 1)
        return jax.tree.map(lambda new, old: jnp.where(better, new, old), moved, shortened)

    start = _Search(zero, jnp.full((), -jnp.inf, zero.dtype), zero, jnp.eye(size), zero, jnp.int32(0))
    end = jax.lax.while_loop(unfinished, advance, start)
    distance = jnp.maximum(decrement(end), (end.gradient**2).sum() * _LEAST_VARIANCE)
    return end.point, (jnp.isfinite(end.value) & (distance < accepted)) | skip


def _value_and_gradient(objective: Callable[[jax.Array], jax.Array], point: jax.Array) -> tuple[jax.Array, jax.Array]:
    if len(point) > _MOST_FORWARD:
        return jax.value_and_grad(objective)(point)
    # Forward mode makes one pass over the rows, where reverse mode compiles a pass for each use of a parameter.
    return jax.vmap(lambda unit: jax.jvp(objective, (point,), (unit,)), out_axes=(None, 0))(jnp.eye(len(point)))
