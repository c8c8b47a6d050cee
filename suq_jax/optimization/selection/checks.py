"""Tests of what a guarantee assumes. Each gives True when its assumption has clearly failed."""

import itertools
from collections.abc import Iterable

import jax
import jax.numpy as jnp
from jax.scipy.special import betainc
from jaxtyping import Bool, Float, Int

from suq_jax.core.types import Instance
from suq_jax.optimization.streaming.streams import CHECKED_ROWS, Moments

CHECK_REPLICATIONS = 256
"""Fresh runs of every candidate. An event rarer than about 3 in so many can go unseen."""
FALSE_ALARMS = 0.01
"""The chance that the variances of normal outputs fail their test."""
CLEAR_ERRORS = 4
"""A fresh estimate is beyond doubt at this many standard errors."""
RUNS_PER_SQUARED_SKEWNESS = 25
"""Cochran's rule for when a mean is about normal."""
SKEWNESS_ERRORS = 3
LOG_RARITY = 7
"""A true scale fails its test with probability exp(-7), about 0.001."""
KOLMOGOROV_LIMIT = 1.63
"""Passed once in 100 times by a law that is known, and far more rarely by one fitted to the same data."""
ROUNDING = 32
"""Of an output, in units of the machine's precision."""


def skewed_quantile(normal: float | jax.Array, skewness: float | jax.Array, count: int | jax.Array) -> jax.Array:
    """What a `normal` quantile becomes for the t statistic of `count` skewed values (Cornish and Fisher)."""
    return normal + skewness * (2 * normal**2 + 1) / (6 * jnp.sqrt(count))


def is_far_from_normal(
    fresh: Float[jax.Array, "candidates replications points"],
    chosen: Int[jax.Array, ""],
    variances: Float[jax.Array, " candidates"],
    *,
    variance_runs: Float[jax.Array, "#candidates"] | float,
    mean_runs: Float[jax.Array, " candidates"],
    delta: float,
) -> Bool[jax.Array, ""]:
    """Whether some rival was dismissed on a normal approximation that `fresh` runs belie.

    The procedure took each rival's gap to have these `variances` in one run, from `variance_runs` runs, and judged
    it by a mean of `mean_runs`. A rare or skewed cost shows as a larger variance, or as too much skewness for so few
    runs, at the first of the points: the estimated inputs. Neither matters for a rival that the fresh runs dismiss by
    themselves, at all the points.
    """
    rivals = len(fresh) - 1
    size = fresh.shape[1]
    gaps = fresh - fresh[chosen]
    found = gaps.var(axis=1, ddof=1)
    varies = jnp.sqrt(found) > ROUNDING * jnp.finfo(fresh.dtype).eps * jnp.abs(fresh).max(axis=(0, 1))
    deviations = gaps - gaps.mean(axis=1, keepdims=True)
    skewness = jnp.where(varies, ((deviations * jax.lax.rsqrt(found)[:, None]) ** 3).mean(axis=1), 0)
    errors = skewed_quantile(CLEAR_ERRORS, jnp.maximum(-skewness, 0), size)
    is_in_doubt = (gaps.mean(axis=1) - errors * jnp.sqrt(found / size) <= -delta).any(axis=1)

    freedom = jnp.maximum(variance_runs - 1.0, 1)
    share = freedom * variances / (freedom * variances + (size - 1) * found[:, 0])
    is_wider = betainc(freedom / 2, (size - 1) / 2, share) < FALSE_ALARMS / rivals  # The F test.
    least_skewness = jnp.maximum(jnp.abs(skewness[:, 0]) - SKEWNESS_ERRORS * (6 / size) ** 0.5, 0)
    is_skewed = RUNS_PER_SQUARED_SKEWNESS * least_skewness**2 > mean_runs
    # A cost that shows only beside the estimate is one that the procedure may never have met.
    is_hidden = (variances == 0) & varies.any(axis=1)
    return (is_in_doubt & (is_hidden | varies[:, 0] & (is_wider | is_skewed))).any()


def is_beaten(
    fresh: Float[jax.Array, "candidates replications points"], chosen: Int[jax.Array, ""], delta: float
) -> Bool[jax.Array, ""]:
    """Whether at some point a rival is clearly better than `chosen`, by more than `delta`. NaN is no evidence."""
    leads = fresh[chosen] - fresh
    errors = leads.std(axis=1, ddof=1) / fresh.shape[1] ** 0.5
    rounding = ROUNDING * jnp.finfo(fresh.dtype).eps * jnp.abs(fresh).max(axis=1)
    return (leads.mean(axis=1) - CLEAR_ERRORS * errors > delta + rounding).any()


def exceeds_scale(variances: jax.Array, scales: jax.Array, count: jax.Array | int) -> Bool[jax.Array, ""]:
    """Whether sample variances of `count` values are too large for sub-Gaussian variables with these scales."""
    ratio = LOG_RARITY / jnp.maximum(count - 1, 1)
    return (variances > scales**2 * (1 + 2 * jnp.sqrt(ratio) + 2 * ratio)).any()


def are_dependent(streams: Iterable[Moments]) -> Bool[jax.Array, ""]:
    """Whether successive rows are correlated, as they also are under a drift, or the like rows of two streams.

    Ranks make the test hold for any law.
    """
    firsts = [first for first in map(_first_numbers, streams) if first is not None]
    columns = [(_ranks(values, is_real), is_real.sum()) for values, is_real in firsts]
    scores = [jnp.zeros(())]
    for ranks, count in columns:
        scores.append((ranks[1:] * ranks[:-1]).sum() / (ranks**2).sum() * jnp.sqrt(count))
    for (one, _), (other, _) in itertools.combinations(columns, 2):
        products = one[: len(other)] * other[: len(one)]
        scores.append(jnp.abs(products.sum()) / jnp.sqrt((products**2).sum()))
    return (jnp.stack(scores) > CLEAR_ERRORS).any()


def misfits(moments: Moments, law: Instance) -> Bool[jax.Array, ""]:
    """Whether the rows fail Kolmogorov's test against the law that was fitted to them."""
    if not hasattr(law, "cdf") or (first := _first_numbers(moments)) is None:
        return jnp.array(False)
    values, is_real = first
    count = is_real.sum()
    # The middle of each step, so that ties are held against neither a law of counts nor one whose data were rounded.
    middles = 0.5 + _ranks(values, is_real) / (2 * count)
    just_below = values - jnp.finfo(values.dtype).eps * (2 * jnp.abs(values) + jnp.abs(values).mean())
    expected = (law.cdf(values) + law.cdf(just_below)) / 2
    return jnp.where(is_real, jnp.abs(middles - expected), 0).max() * jnp.sqrt(count) > KOLMOGOROV_LIMIT


def _ranks(values: Float[jax.Array, " rows"], is_real: Bool[jax.Array, " rows"]) -> Float[jax.Array, " rows"]:
    """How many more of the real values lie below each than above it; 0 for the others."""
    return is_real * (is_real * jnp.sign(values[:, None] - values)).sum(axis=1)


def _first_numbers(moments: Moments) -> tuple[jax.Array, jax.Array] | None:
    """The first rows and which of them are real, if a row is one number."""
    if getattr(moments.kept, "ndim", None) != 1:
        return None
    values = moments.kept[:CHECKED_ROWS].astype(float)
    return values, jnp.arange(len(values)) < moments.rows
