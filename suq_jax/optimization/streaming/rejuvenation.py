"""Keeping particles alive: resample them, and move them by the shrinkage kernel of Liu and West (2001).

A particle goes to a x + (1 - a) mean + sqrt(1 - a^2) noise, where the noise has the particles' own covariance. That
keeps their mean and covariance, and any linear relation between their entries. A batch that would leave too few
effective particles is taken in by parts, as powers of its likelihood, with a move after each.
"""

import dataclasses
import math
from collections.abc import Callable
from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float, Int

from suq_jax.core.types import Stacked
from suq_jax.submodels.inputs.empirical import EmpiricalDistribution
from suq_jax.submodels.numerics.backend import matmul

LEAST_EFFECTIVE = 0.3
"""The share of effective particles below which they are renewed."""
SHRINKAGE = 0.9
"""The a above. Nearer 1 keeps more of the posterior's shape, and leaves copies closer together."""
MOST_PARTS = 64
POWERS = 2.0 ** -np.arange(0, 24, 0.5)
"""The shares of what is left of a likelihood that a part may take."""
MOST_ENTRIES = 64
"""A thousand particles cannot show the covariance of more."""
EDGES = np.array([-1.0, 0.0, 1.0])
"""Rates, probabilities and correlations end at these. A particle never crosses one that no prior draw lies beyond."""


class _Tempering(NamedTuple):
    points: Float[jax.Array, "particles entries"]
    log_weights: Float[jax.Array, " particles"]
    log_likelihoods: Float[jax.Array, " particles"]
    left: Float[jax.Array, ""]
    """The power of the likelihood that is still to be taken in."""
    parts: Int[jax.Array, ""]


def effective_size(weights: jax.Array) -> jax.Array:
    """Of weights that sum to one along the last axis."""
    return 1 / (weights**2).sum(axis=-1)


@dataclasses.dataclass(frozen=True)
class Kernel:
    varying: Int[np.ndarray, " entries"]
    """The places, among an instance's numbers, of those that differ between the prior's draws."""
    low: Float[np.ndarray, " entries"]
    high: Float[np.ndarray, " entries"]

    @classmethod
    def of(cls, prior: dict[str, Stacked]) -> Self | None:
        """None unless the instances are a few real parameters, between which there are other valid instances."""
        leaves = jax.tree.leaves(prior)
        is_tabled = any(isinstance(stacked, EmpiricalDistribution) for stacked in prior.values())
        if is_tabled or any(isinstance(leaf, jax.core.Tracer) for leaf in leaves):
            return None
        blocks = [np.asarray(leaf).reshape(len(leaf), -1) for leaf in leaves]
        if any(block.dtype.kind != "f" and (block != block[0]).any() for block in blocks):
            return None
        points = np.concatenate(blocks, axis=1, dtype=float)
        varying = np.flatnonzero((points != points[0]).any(axis=0))
        points = points[:, varying]
        if not 0 < len(varying) <= MOST_ENTRIES or not np.isfinite(points).all() or (points % 1 == 0).all(axis=0).any():
            return None
        low = np.where(EDGES[:, None] <= points.min(axis=0), EDGES[:, None], -np.inf).max(axis=0)
        high = np.where(EDGES[:, None] >= points.max(axis=0), EDGES[:, None], np.inf).min(axis=0)
        return cls(varying, np.where(low == 1, 0, low), np.where(high == -1, 0, high))  # None starts at 1.

    def update(
        self,
        key: jax.Array,
        log_weights: Float[jax.Array, " particles"],
        stacked: dict[str, Stacked],
        log_likelihood: Callable[[dict[str, Stacked]], Float[jax.Array, " particles"]],
    ) -> tuple[Float[jax.Array, " particles"], dict[str, Stacked]]:
        """The weights and the particles once the likelihood has been taken in."""
        count = len(log_weights)
        template, unravel = ravel_pytree(jax.tree.map(lambda leaf: leaf[0], stacked))
        least = LEAST_EFFECTIVE * count

        def instances(points: jax.Array) -> dict[str, Stacked]:
            return jax.vmap(lambda point: unravel(template.at[self.varying].set(point)))(points)

        def weighted(state: _Tempering, power: jax.Array) -> jax.Array:
            return jax.nn.log_softmax(state.log_weights + power * state.log_likelihoods)

        def is_too_much(state: _Tempering) -> jax.Array:
            return (effective_size(jnp.exp(weighted(state, state.left))) < least) & (state.parts < MOST_PARTS)

        def take_part(state: _Tempering) -> _Tempering:
            powers = state.left * POWERS[1:]
            sizes = effective_size(jnp.exp(jax.vmap(weighted, (None, 0))(state, powers)))
            power = jnp.where(sizes >= least, powers, powers[-1]).max()
            parents, proposed = self._renewed(
                jax.random.fold_in(key, state.parts), state.points, weighted(state, power)
            )
            found = log_likelihood(instances(proposed))
            is_valid = jnp.isfinite(found) & ((self.low < proposed) & (proposed < self.high)).all(axis=1)
            return _Tempering(
                points=jnp.where(is_valid[:, None], proposed, state.points[parents]),
                log_weights=jnp.full_like(log_weights, -math.log(count)),
                log_likelihoods=jnp.where(is_valid, found, state.log_likelihoods[parents]),
                left=state.left - power,
                parts=state.parts + 1,
            )

        points = jax.vmap(lambda instance: ravel_pytree(instance)[0][self.varying])(stacked)
        start = _Tempering(points, log_weights, log_likelihood(stacked), jnp.ones(()), jnp.zeros((), int))
        end = jax.lax.while_loop(is_too_much, take_part, start)
        return weighted(end, end.left), instances(end.points)

    def _renewed(self, key: jax.Array, points: jax.Array, log_weights: jax.Array) -> tuple[jax.Array, jax.Array]:
        """Parents by systematic resampling, and where their children go."""
        count = len(points)
        offset_key, noise_key = jax.random.split(key)
        weights = jnp.exp(log_weights)
        totals = jnp.cumsum(weights)
        parents = jnp.searchsorted(totals, (jnp.arange(count) + jax.random.uniform(offset_key)) / count * totals[-1])
        mean = matmul(weights, points)
        # The triangular factor of the weighted deviations is a root of their covariance, even of a singular one.
        root = jnp.linalg.qr(jnp.sqrt(weights)[:, None] * (points - mean), mode="r")
        noise = matmul(jax.random.normal(noise_key, (count, len(root))), root)
        moved = SHRINKAGE * (points[parents] - mean) + math.sqrt(1 - SHRINKAGE**2) * noise
        return parents, mean + moved - moved.mean(axis=0)
