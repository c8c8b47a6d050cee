"""Inputs from any parametric learner, which is fitted again to all its rows in each stage.

A smooth estimate is, to first order, the mean of its rows' influences. So the theory of running means holds for it
in the limit, with the covariance of those influences, which refits to reweighted rows measure.
"""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.flatten_util import ravel_pytree
from jaxtyping import Float

from suq_jax.core.errors import SuqError
from suq_jax.core.failures import require
from suq_jax.core.pytree import leading_size
from suq_jax.core.types import Data, Instance
from suq_jax.optimization.programs import in_any_lane
from suq_jax.optimization.streaming.streams import Moments
from suq_jax.simulation.batches import Batch
from suq_jax.submodels.learner import Learner, has_flag
from suq_jax.submodels.numerics.backend import matmul

MOST_PARAMETERS = 64
REFITS = 128
"""For the covariance, whose standard deviations then have a relative error of 6%."""
REWEIGHTING = 0.5
"""In a refit each row counts this much more or less, at random. None is left out, so none of the refits fails."""
GROWTH = 1.25
"""The covariance is measured again whenever the rows have grown by this factor."""


class Refitted:
    """The parameter is all the numbers in the learner's instance, in order."""

    claims_law = True
    fewest_rows_for_steps = 30
    """A standard error of fewer rows could carry a parameter out of its range."""

    def __init__(self, name: str, learner: Learner, rows: Data, capacity: int) -> None:
        """`rows` show what form the data take."""
        self.name = name
        self._learner = learner
        self._capacity = capacity
        self._rows = rows
        kind = type(learner).__name__
        if has_flag(learner, "host"):
            raise SuqError(f"{kind} is fitted outside JAX, and this method refits inside it. Use a LiveTwin.")
        shapes, longer = (
            jax.eval_shape(self._fit, self._room(size), jnp.ones(size)) for size in (capacity, capacity + 1)
        )
        leaves = jax.tree.leaves(shapes)
        if [leaf.shape for leaf in leaves] != [leaf.shape for leaf in jax.tree.leaves(longer)]:
            raise SuqError(
                f"{kind} is not parametric: its instances grow with the data. Give a family such as Gamma()."
            )
        size = sum(leaf.size for leaf in leaves)
        if size > MOST_PARAMETERS or not all(jnp.issubdtype(leaf.dtype, jnp.floating) for leaf in leaves):
            raise SuqError(
                f"{kind} is not a smooth model of at most {MOST_PARAMETERS} real parameters, as this method's normal "
                "limit needs. Give a simpler learner, or use `compare` on the data so far."
            )
        self.shape: tuple[int, ...] = (size,)
        self.instance = ravel_pytree(jax.tree.map(lambda leaf: jnp.zeros(leaf.shape), shapes))[1]

    def empty(self) -> Moments:
        return Moments(jnp.zeros(()), jnp.zeros(self.shape), jnp.zeros(self.shape * 2), self._room(self._capacity))

    def absorb(self, old: Moments, batch: Batch) -> Moments:
        wanted, found = (jax.tree.map(lambda leaf: np.shape(leaf)[1:], rows) for rows in (self._rows, batch.rows))
        if wanted != found:
            raise SuqError(
                f"A row of {self.name!r} has shape {found}, not {wanted}. Rows need the form of the submodel's first "
                "data, or without any be single numbers."
            )
        new = old.with_rows(batch)
        is_real = jnp.arange(self._capacity) < new.rows
        rows = jax.tree.map(lambda leaf: leaf[jnp.where(is_real, jnp.arange(self._capacity), 0)], new.kept)
        weights = is_real.astype(float)
        estimate = self._estimate(rows, weights)
        if hasattr(self._learner, "log_likelihood"):
            is_possible = self._learner.log_likelihood(self.instance(estimate), rows) > -jnp.inf
            estimate = require(is_possible, f"A row of {self.name!r} lies outside its family's range.", estimate)
        is_finite = jnp.stack([jnp.isfinite(leaf).all() for leaf in jax.tree.leaves(rows)])
        estimate = require(is_finite, f"A row of {self.name!r} is not finite.", estimate)

        def measured() -> jax.Array:
            signs = jax.random.rademacher(jax.random.key(0), (REFITS, self._capacity), float)
            refits = jax.vmap(self._estimate, (None, 0))(rows, weights * (1 + REWEIGHTING * signs))
            changes = (refits - estimate) / REWEIGHTING
            return new.rows * matmul(changes.T, changes) / REFITS

        def era(rows: jax.Array) -> jax.Array:
            return jnp.floor(jnp.log(rows) / math.log(GROWTH))

        is_due = era(new.rows) > era(old.rows)
        latest = jax.lax.cond(in_any_lane(is_due), measured, lambda: old.covariance)
        covariance = jnp.where(is_due, latest, old.covariance)
        return new._replace(mean=estimate, scatter=covariance * jnp.maximum(new.rows - 1, 1))

    def parameter(self, moments: Moments) -> Float[jax.Array, " entries"]:
        """NaN if the data cannot give it."""
        message = f"{self.name!r} has room for {self._capacity} rows. Raise `capacity`."
        estimate = require(moments.rows <= self._capacity, message, moments.mean)
        return require(moments.rows > 0, f"{self.name!r} needs data in the first stage.", estimate)

    def _room(self, size: int) -> Data:
        leading_size(self._rows, f"the data of {self.name!r}")
        return jax.tree.map(lambda leaf: jnp.zeros((size, *leaf.shape[1:]), jnp.result_type(leaf)), self._rows)

    def _fit(self, rows: Data, weights: Float[jax.Array, " rows"]) -> Instance:
        # One key for all fits, so that a learner's own randomness does not pass for the data's.
        return self._learner.fit(jax.random.key(0), rows, weights)

    def _estimate(self, rows: Data, weights: Float[jax.Array, " rows"]) -> Float[jax.Array, " entries"]:
        return ravel_pytree(self._fit(rows, weights))[0].astype(float)
