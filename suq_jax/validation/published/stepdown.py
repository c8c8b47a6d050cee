"""The step-down procedure of Romano and Wolf (2005)."""

import dataclasses
import functools

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError, check_probability
from suq_jax.validation.reading.history import numbers
from suq_jax.validation.resampling import tail_count


@dataclasses.dataclass(frozen=True, eq=False)
class StepDown:
    """An entry for each hypothesis, in the order in which they were given."""

    p_values: Float[np.ndarray, " hypotheses"]
    """Adjusted: rejecting those at or below alpha keeps the family-wise error rate at alpha."""
    critical_values: Float[np.ndarray, " hypotheses"]
    """What the statistic has to exceed when its turn comes."""
    rejected: Bool[np.ndarray, " hypotheses"]


def romano_wolf(statistics: ArrayLike, resampled: ArrayLike, *, alpha: float = 0.05) -> StepDown:
    """Test hypotheses from the largest of `statistics` (hypotheses,) down, until one stands.

    Each is compared with the largest of `resampled` (resamples, hypotheses) over the hypotheses still standing.
    Order statistics of all the hypotheses, as He, Rhodes-Leader and Song (2024) describe, would lose control of
    the family-wise error rate once one hypothesis is false.

    >>> resampled = np.random.default_rng(0).normal(size=(999, 3))
    >>> romano_wolf([0.3, 9.0, 2.5], resampled).rejected
    array([False,  True,  True])
    """
    statistics = numbers(statistics, "`statistics`")
    resampled = numbers(resampled, "`resampled`")
    if statistics.ndim != 1 or resampled.shape[1:] != statistics.shape or resampled.size == 0:
        raise SuqError(
            "`statistics` must have shape (hypotheses,) and `resampled` (resamples, hypotheses), "
            f"not {statistics.shape} and {resampled.shape}."
        )
    if np.isnan(statistics).any() or np.isnan(resampled).any():
        raise SuqError("`statistics` and `resampled` must not hold NaN.")
    allowed = tail_count(check_probability("alpha", alpha), len(resampled))
    with jax.enable_x64(True):
        counts, critical = jax.device_get(step_down(statistics, resampled, allowed=allowed))
    return StepDown((1 + counts) / (1 + len(resampled)), critical, counts < allowed)


@functools.partial(jax.jit, static_argnames="allowed")
def step_down(
    statistics: Float[jax.Array, " hypotheses"], resampled: Float[jax.Array, "resamples hypotheses"], *, allowed: int
) -> tuple[jax.Array, jax.Array]:
    """For each hypothesis, the adjusted count of resamples at least as large, and the critical value."""
    order = jnp.argsort(statistics, descending=True)
    standing = jax.lax.cummax(resampled.T[order], axis=0, reverse=True)
    counts = jax.lax.cummax((standing >= statistics[order, None]).sum(1))
    critical = jax.lax.top_k(standing, allowed)[0][:, -1]
    return counts[jnp.argsort(order)], critical[jnp.argsort(order)]
