"""What the gradient methods share: derivatives through a simulator, and steps that need no tuning."""

import contextlib
from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
import optax

from suq_jax.optimization.regions import Region

MOST_FORWARD = 8
"""Forward mode costs a pass for each coordinate, and is used up to this many."""
FIRST_STEP = 0.1
"""As a share of the region's width."""
HALVING_STEPS = 8
"""After this many, a step is half as long as the first."""
MOMENTUM = 0.5
EPSILON = 1e-18
"""Far below optax's default, which would slow the steps on a cost in small units."""

Auxiliary = TypeVar("Auxiliary")


def differentiate(
    function: Callable[[jax.Array], tuple[jax.Array, Auxiliary]], point: jax.Array
) -> tuple[jax.Array, Auxiliary]:
    """The Jacobian of the first thing that `function` returns, and the second thing."""
    if point.size > MOST_FORWARD:
        with contextlib.suppress(ValueError):  # A loop of random length has no reverse mode.
            return jax.jacrev(function, has_aux=True)(point)
    return jax.jacfwd(function, has_aux=True)(point)


def central_differences(
    function: Callable[[jax.Array], jax.Array], point: jax.Array, region: Region, share: jax.Array
) -> jax.Array:
    """The slope of `function` over a `share` of the region's width to either side, in each coordinate."""
    lengths = (share * region.scale).ravel()
    moves = jnp.diag(lengths).reshape(-1, *point.shape)
    points = jax.lax.map(region.project, point + jnp.concatenate([moves, -moves]))
    above, below = jax.vmap(function)(points).reshape(2, -1)
    spans = 2 * lengths
    if region.projection is None:  # A bound cuts one side short.
        spans = jnp.diag(jnp.subtract(*points.reshape(2, point.size, point.size)))
    return jnp.where(spans > 0, (above - below) / spans, 0).reshape(point.shape)


def default_optimizer(region: Region, memory: float) -> optax.GradientTransformation:
    """Steps that are free of units, sum to infinity, and have a finite sum of squares.

    Gradients are divided by their running size, which decays by `memory` a step. A short memory adapts faster, but
    biases the steps if the gradient's noise is skewed.
    """

    def rate(step: jax.Array) -> jax.Array:
        return FIRST_STEP / (1 + step / HALVING_STEPS)

    if region.projection is None:
        steps = optax.adam(rate, b1=MOMENTUM, b2=memory, eps=EPSILON)
    else:  # Scaling each coordinate apart would move the point at which the projected steps come to rest.
        steps = optax.novograd(rate, b1=0.0, b2=memory, eps=EPSILON)
    return optax.chain(steps, optax.stateless(lambda move, _: move * region.scale))
