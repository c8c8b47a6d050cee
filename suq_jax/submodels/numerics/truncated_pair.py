"""Exact draws of two correlated standard normals, given that each exceeds a bound."""

from typing import Any

from suq_jax.submodels.numerics import backend, normal_tails
from suq_jax.submodels.numerics.backend import Array, Randomness

_NO_BOUND = -30.0


def draw_above(key: Randomness, bounds: tuple[Array, Array], correlation: Array) -> tuple[Array, Array]:
    """One pair for each element of the bounds, which have the same shape and may be minus infinity.

    The variable with the higher bound leads. Its density is the normal's times exp(g), where g is the log of the
    chance that the other then passes its own bound. As g is concave, any tangent to it gives an envelope, a
    shifted normal, for rejection sampling; the tangent at the mean is the tightest (Botev 2017).
    """
    xp = backend.namespace(key, bounds, correlation)
    high, low = xp.maximum(xp.maximum(*bounds), _NO_BOUND), xp.maximum(xp.minimum(*bounds), _NO_BOUND)
    spread = xp.sqrt(xp.maximum(1 - correlation**2, 1e-10))

    def log_chance(leader: Array) -> Array:
        return normal_tails.log_cdf((correlation * leader - low) / spread)

    def slope_and_bend(leader: Array) -> tuple[Array, Array]:
        margin, gain = (correlation * leader - low) / spread, correlation / spread
        ratio = normal_tails.density_over_cdf(margin)
        return gain * ratio, gain**2 * xp.clip(ratio * (ratio + margin), 0, 1)

    def towards_mean(point: Array, _: Any) -> tuple[Array, None]:
        """A Newton step towards the point that is the mean of the envelope which touches there."""
        shift, bend = slope_and_bend(point)
        excess, variance = _rough_excess(xp, shift - high)
        return point - (point - high - excess) / (1 + variance * bend), None

    point, _ = backend.scan(xp, towards_mean, high + _rough_excess(xp, -high)[0], xp.arange(4))
    shift, level = slope_and_bend(point)[0], log_chance(point)

    def propose(state: Any) -> Any:
        key, leader, open_ = state
        key, subkey = backend.split(key)
        hazard, slack = backend.exponential(subkey, (2, *high.shape))
        proposal = xp.maximum(shift + normal_tails.above(high - shift, hazard), high)
        rejected = level + shift * (proposal - point) - log_chance(proposal) > slack
        return key, xp.where(open_, proposal, leader), open_ & rejected

    key, last_key = backend.split(key)
    start = (key, xp.zeros_like(point), xp.ones(point.shape, bool))
    _, leader, _ = backend.while_loop(xp, lambda state: state[2].any(), propose, start)
    centre = correlation * leader
    follower = centre + spread * normal_tails.above((low - centre) / spread, backend.exponential(last_key, high.shape))
    first_leads = bounds[0] >= bounds[1]
    return xp.where(first_leads, leader, follower), xp.where(first_leads, follower, leader)


def _rough_excess(xp: Any, mean: Array) -> tuple[Array, Array]:
    """Roughly the mean of a unit normal with this `mean`, given that it is positive, and its derivative."""
    root = xp.sqrt(mean**2 + 3)
    excess = xp.where(mean > 0, (root + mean) / 2, 1.5 / (root + xp.abs(mean)))
    return excess, excess / root
