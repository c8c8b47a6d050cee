"""The marginal statistics as the resampling programs use them."""

import jax
import jax.numpy as jnp

from suq_jax.validation.published.uniformity import ad_statistic, ks_statistic
from suq_jax.validation.resampling import sort_uniforms

MARGINALS = ("ks", "ad")


def marginal_statistics(uniforms: jax.Array, statistic: str) -> jax.Array:
    """From `uniforms` (..., epochs, kpis), NaN where missing, to a statistic for each KPI."""
    ordered = sort_uniforms(uniforms.swapaxes(-1, -2))
    if statistic == "ad":
        return ad_statistic(ordered)
    # The step-down compares KPIs with each other, and KS grows as observations go missing.
    return ks_statistic(ordered) * jnp.sqrt((~jnp.isnan(ordered)).mean(-1, dtype=jnp.float32))
