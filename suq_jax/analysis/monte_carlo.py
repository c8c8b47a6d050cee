"""How much the interval's ends and the shares would change under another key, and what more runs would do to that."""

import dataclasses
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import scipy.special

from suq_jax.analysis.calibrated.ends import calibrated_ends, instance_concentration
from suq_jax.analysis.calibrated.spread import Spread, shrinkage
from suq_jax.analysis.estimates import Estimates

if TYPE_CHECKING:
    from suq_jax.analysis.result import Result

LEVEL = 0.9
"""Of the interval that `precision` is about."""
SHAPE_VARIANCE = 1.0
"""What the shape's own error adds to an end's variance, in units of the variance of the instances' mean."""


@dataclasses.dataclass(frozen=True)
class MonteCarloError:
    """Standard errors over keys, with the data held fixed. With states, each is the largest over them."""

    ends: float
    """Of the less certain end of the interval."""
    relative: float
    """The same as a fraction of the interval's width."""
    shares: float
    """Of the least certain share. NaN if the design gives no shares."""


@dataclasses.dataclass(frozen=True)
class Growth:
    """Factors on a design's sizes."""

    instances: float = 1
    stacks: float = 1
    replications: float = 1
    fixed: frozenset[str] = frozenset()
    """The sources that have no more instances to give."""


def monte_carlo_error(estimates: Estimates, level: float, growth: Growth | None = None) -> MonteCarloError:
    """As it is, or as it is expected to be after `growth`."""
    errors = []
    for state, spread in enumerate(estimates.spreads):
        low, high = calibrated_ends(spread, level)
        ends = _error_of_ends(spread, level, low, high)
        shares = estimates.splits[state].error if estimates.separable else np.nan
        gains = np.ones(2) if growth is None else _gains(estimates, state, level, growth)
        errors.append(np.array([ends, ends / (high - low) if high > low else 0.0, shares]) * gains[[0, 0, 1]])
    return MonteCarloError(*map(float, np.max(errors, axis=0)))


def errors_after(result: "Result", growths: Sequence[Growth]) -> list[float]:
    """The largest error that `precision` limits, over the KPIs, after each growth. Infinite if there are no shares."""
    errors = [[monte_carlo_error(each, LEVEL, growth) for each in result._main.values()] for growth in growths]
    return [
        float(np.nan_to_num([(e.relative, e.shares) for e in row], nan=np.inf, posinf=np.inf).max()) for row in errors
    ]


def _error_of_ends(spread: Spread, level: float, low: float, high: float) -> float:
    score = -scipy.special.ndtri((1 - level) / 2)
    if spread.rare is not None:
        side = max(high - spread.estimate, spread.estimate - low)
        return (
            side / score if not spread.rare.events else (side + abs(spread.rare.excess)) / np.sqrt(spread.rare.events)
        )
    signal = spread.parts.sum() * spread.signal
    total = (high - low) ** 2 / (2 * score) ** 2
    if not total:
        return 0.0
    # An end on the long side of a skewed distribution is the less certain for it.
    stretch = (max(high - spread.estimate, spread.estimate - low) / ((high - low) / 2)) ** 2
    of_mean = spread.signal * spread.parts / spread.instances
    varies_at_centre = ~np.append(spread.is_held, spread.is_held.any())
    from_instances = signal * (signal / total) * instance_concentration(spread) * (score**2 / 2 + SHAPE_VARIANCE)
    from_noise = (score * spread.parts.sum() * spread.signal_error / np.sqrt(4 * total)) ** 2
    kept = shrinkage(spread.offset_score, spread.offset_error) if spread.bias else 0.0
    from_bias = (spread.offset_error * (2 - kept)) ** 2 * signal if kept else 0.0
    variance = (
        spread.centre_variance + of_mean @ varies_at_centre + stretch**2 * (from_instances + from_noise) + from_bias
    )
    return float(np.sqrt(variance))


def _gains(estimates: Estimates, state: int, level: float, growth: Growth) -> np.ndarray:
    """The factors on the relative error of the ends and on that of the shares, by normal theory."""
    now, later = (_normal_errors(estimates, state, level, each) for each in (Growth(), growth))
    return np.divide(later, now, out=np.ones(2), where=now > 0)


def _normal_errors(estimates: Estimates, state: int, level: float, growth: Growth) -> np.ndarray:
    spread = estimates.spreads[state]
    cells = estimates.cells[state]
    more_runs = growth.instances * growth.stacks * growth.replications
    if spread.rare is not None:
        return np.full(2, more_runs**-0.5)
    configurations = len(cells.means) * growth.instances * growth.stacks
    grown = [1 if source.name in growth.fixed else growth.instances for source in estimates.runs.sources]
    instances = spread.instances[:-1] * grown
    unit = spread.signal + cells.noise.mean() or 1.0
    signal = spread.signal / unit
    variances = signal * spread.shares
    interaction = variances[-1]
    noise = estimates.components[state].noise / unit / growth.replications
    residual = interaction + noise
    of_main = 2 * (variances[:-1] + residual * instances / configurations) ** 2 / instances
    of_interaction = (
        2 * residual**2 / configurations + 4 * interaction**2 / instances.mean() if len(instances) > 1 else 0
    )
    uncertainty = np.append(of_main, of_interaction)

    centre = spread.centre_variance / unit / more_runs
    total = max(signal + centre, np.sqrt(of_main.sum()) / 2)
    if not total:
        return np.zeros(2)
    score = -scipy.special.ndtri((1 - level) / 2)
    of_ends = centre + variances[:-1] @ (SHAPE_VARIANCE / instances) + score**2 * of_main.sum() / (4 * total)
    whole = signal + cells.noise.mean() / unit / growth.replications
    shares = np.append(variances, whole - signal) / (whole or 1.0)
    own = np.append(uncertainty, 0.0)
    of_shares = (1 - shares) ** 2 * own + shares**2 * (own.sum() - own)
    return np.sqrt([of_ends / total, of_shares.max() / (whole or 1.0) ** 2])
