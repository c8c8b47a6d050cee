"""From running totals to the estimates of a window of stages, at a cost that does not grow with its length."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Bool, Float

from suq_jax.optimization.streaming.inputs import Inputs
from suq_jax.optimization.streaming.streams import Moments
from suq_jax.submodels.numerics.backend import matmul


class Sums(NamedTuple):
    """Over replications, by candidate. A stage has m runs, which bring the total to M, and N data of a stream."""

    runs: Float[jax.Array, " candidates"]
    outputs: Float[jax.Array, " candidates"]
    products: Float[jax.Array, "candidates candidates"]
    """Of two candidates' outputs."""
    terms: Float[jax.Array, "candidates parameters"]
    """Of the gradient estimator: derivatives, scores or regressors."""
    stepped: Float[jax.Array, "candidates parameters"]
    """The runs at which a parameter had varied enough for a difference to be taken."""
    term_outputs: Float[jax.Array, "candidates parameters"]
    term_products: Float[jax.Array, "candidates parameters parameters"]
    per_datum: Float[jax.Array, "candidates streams"]
    """m / N."""
    per_root: Float[jax.Array, "candidates streams"]
    """m / sqrt(N)."""
    squares_per_datum: Float[jax.Array, "candidates streams"]
    """The growth of M^2, over N."""
    observations: Float[jax.Array, " streams"]
    """N itself."""


class Estimates(NamedTuple):
    """By candidate, and in dicts by stream. What needs more outputs than there have been is NaN."""

    means: Float[jax.Array, " candidates"]
    covariance: Float[jax.Array, "candidates candidates"]
    """Of `means`, from both the input data and the simulation."""
    variances: Float[jax.Array, " candidates"]
    """Of one replication."""
    gradients: dict[str, jax.Array]
    """Of the means in a stream's flattened parameter."""
    window: Float[jax.Array, " candidates"]
    """The outputs that each mean averages."""
    input_scales: dict[str, jax.Array]
    """The average of 1 / sqrt(N) over those outputs."""


def no_estimates(count: int, inputs: Inputs) -> Estimates:
    unknown = jnp.full(count, jnp.nan, float)
    gradients = {name: unknown[:, None] * jnp.ones(at.stop - at.start) for name, at in inputs.places.items()}
    scales = dict.fromkeys(inputs.streams, unknown)
    return Estimates(unknown, unknown[:, None] * unknown, unknown, gradients, jnp.zeros(count), scales)


def stage_sums(
    outputs: Float[jax.Array, "candidates width"],
    terms: Float[jax.Array, "candidates width parameters"],
    has_step: Bool[jax.Array, " parameters"],
    runs: Float[jax.Array, " candidates"],
    earlier_runs: Float[jax.Array, " candidates"],
    observations: Float[jax.Array, " streams"],
) -> Sums:
    """Zeros pad `outputs` and `terms` beyond a candidate's `runs`."""
    per_datum = runs[:, None] / observations
    return Sums(
        runs=runs,
        outputs=outputs.sum(axis=1),
        products=matmul(outputs, outputs.T),
        terms=terms.sum(axis=1),
        stepped=runs[:, None] * has_step,
        term_outputs=(terms * outputs[..., None]).sum(axis=1),
        term_products=matmul(terms.swapaxes(1, 2), terms),
        per_datum=per_datum,
        per_root=runs[:, None] / jnp.sqrt(observations),
        squares_per_datum=(2 * earlier_runs + runs)[:, None] * per_datum,
        observations=observations,
    )


def window_estimates(
    totals: Sums,
    dropped: Sums,
    moments: dict[str, Moments],
    previous: Estimates,
    *,
    inputs: Inputs,
    gradient: str,
    origin: Float[jax.Array, " candidates"],
    paired: Bool[jax.Array, "candidates candidates"],
) -> Estimates:
    """A candidate with too few outputs in the window keeps its `previous` estimates.

    The estimates from N and N' data have covariance Sigma / max(N, N'). So, to first order, a stream adds A G' Sigma G
    to a mean's variance, where A sums the growth of (the share of the window so far)^2, over N.
    """
    window: Sums = jax.tree.map(jnp.subtract, totals, dropped)
    runs = window.runs
    has_two = runs > 1
    means = window.outputs / runs
    covariances = (window.products - runs[:, None] * means[:, None] * means) / (runs[:, None] - 1)
    variances = jnp.where(has_two, jnp.maximum(jnp.diag(covariances), 0), previous.variances)
    slopes = _gradients(window, gradient)
    gradients = {
        n: jnp.where(has_two[:, None], slopes[:, at], previous.gradients[n]) for n, at in inputs.places.items()
    }

    covariance = jnp.where(jnp.eye(len(runs), dtype=bool), variances, jnp.where(paired, covariances, 0)) / runs[:, None]
    factors = (window.squares_per_datum - 2 * dropped.runs[:, None] * window.per_datum) / runs[:, None] ** 2
    for name, factor in zip(inputs.streams, factors.T, strict=True):
        scaled = jnp.sqrt(factor)[:, None] * gradients[name]
        covariance += matmul(matmul(scaled, moments[name].covariance), scaled.T)
    return Estimates(
        means=jnp.where(runs > 0, origin + means, previous.means),
        covariance=covariance,
        variances=variances,
        gradients=gradients,
        window=runs,
        input_scales=dict(zip(inputs.streams, window.per_root.T / runs, strict=True)),
    )


def _gradients(window: Sums, gradient: str) -> Float[jax.Array, "candidates parameters"]:
    if gradient == "differences":
        return window.terms / jnp.maximum(window.stepped, 1)
    runs = jnp.maximum(window.runs, 2)[:, None]
    means = window.terms / runs
    if gradient == "pathwise":
        return means
    with_output = window.term_outputs - means * window.outputs[:, None]
    if gradient == "likelihood_ratio":
        return with_output / (runs - 1)
    scatter = window.term_products - means[:, :, None] * window.terms[:, None]
    # In units of each regressor's spread, a regressor that is merely small is not mistaken for a redundant one.
    squares = jnp.diagonal(scatter, axis1=1, axis2=2)
    units = jnp.where(squares > 0, jax.lax.rsqrt(squares), 0)
    inverse = jnp.linalg.pinv(units[:, :, None] * scatter * units[:, None], hermitian=True)
    return units * (inverse * (units * with_output)[:, None]).sum(axis=-1)
