"""The calibrated interval: quantiles of the configurations' true means, placed according to the sources' kind.

1. `variance.components` takes the simulation noise out of the configurations' means, and `shape` gives their quantiles.
2. Under posteriors those quantiles are the interval. Under a bootstrap they are moved, so that their median falls on
   the run at the point estimates, and as far again if that distance shows a plug-in bias.
3. They are taken further out, at Student's quantile in place of the normal one, for the degrees of freedom of the
   instances, the data and the noise (Satterthwaite's). Under a bootstrap of skewed data, both lean as in BCa.
4. Errors that are independent of the submodels, such as the centre run's noise, are added to each side in quadrature.
   Skewed noise moves both ends its way.
"""

import numpy as np
import scipy.special

from suq_jax.analysis.calibrated.rare import rare_ends
from suq_jax.analysis.calibrated.shape import PerColumn
from suq_jax.analysis.calibrated.spread import Spread
from suq_jax.analysis.columns import dot, quotient

POSSIBLE = 1.0
"""In standard errors: a bias of this size is not corrected, but the interval reaches out towards it."""
BIAS_AT_KINK = 1.5
"""How much larger the bias at the truth may be than that at the estimate, which is what the refits show."""
NEAR_ATOM = 0.15
"""In standard deviations. An end that falls this little short of an atom is meant to include it."""
HIDDEN_SIGNAL = 0.5
"""The variance is never taken for less than this many standard errors of a signal that noise hides."""
FEWEST_NOISE_FREEDOM = 6.0
"""Student's allowance suits a variance known to a factor. One that may well be zero needs no more than this."""


def calibrated_ends(
    spread: Spread, level: float, *, other_variance: float = 0.0, other_freedom: float = np.inf
) -> tuple[PerColumn, PerColumn]:
    """`other_variance` is a further independent error, such as an observation's noise, which no range limits."""
    tail = (1 - level) / 2
    parts = spread.parts
    # The mean over finitely many instances of a source that is not held is itself off centre.
    scale = parts.sum(axis=0) + dot(parts, spread.varies_at_centre / spread.instances)
    signal = scale * spread.signal
    apart = np.maximum(spread.centre_variance, HIDDEN_SIGNAL * spread.hidden - signal)
    total = signal + apart + other_variance
    estimate = spread.estimate

    concentration = (
        quotient(signal, total) ** 2 * _signal_concentration(spread)
        + quotient(spread.centre_variance, total) ** 2 / spread.centre_freedom
        + quotient(other_variance, total) ** 2 / other_freedom
    )
    score = -scipy.special.stdtrit(quotient(1.0, concentration, np.inf), tail)
    deviation = np.sqrt(spread.signal * (1 - dot(spread.shares, 1 / spread.instances)))
    # Effects vary less about their own mean than about the true one, which a deeper quantile makes up for.
    depth = score * quotient(np.sqrt(signal), deviation)
    # BCa's levels, to first order. Its median bias is expected to equal the acceleration.
    lean = np.clip(spread.acceleration * (1 + depth**2), -depth / 2, depth / 2)
    quantiles = spread.shape.at(spread.centre_score + lean + np.array([-depth, depth])) - spread.centre_quantile
    sides = np.hypot(deviation * quantiles, score * np.sqrt(apart + other_variance))
    middle = spread.centre - spread.bias + spread.median_offset * quotient(signal, total)
    # A run that met too few of the large values has a low mean and shows little noise, both at once (Hall's expansion).
    skewed_noise = spread.centre_skewness * np.sqrt(spread.centre_variance) * quotient(spread.centre_variance, total)
    middle += np.clip(skewed_noise * (2 * score**2 + 1) / 6, -sides[1] / 2, sides[0] / 2)
    for column in np.flatnonzero(spread.is_rare).tolist():
        most = scale[column] * (spread.signal[column] + spread.signal_error[column])
        ends = np.array(rare_ends(spread.rare[column], most, tail, score[column]))
        sides[:, column] = np.hypot(ends - estimate[column], score[column] * np.sqrt(other_variance))
        middle[column] = estimate[column]

    further = BIAS_AT_KINK * spread.shrunk_bias(POSSIBLE) - spread.bias
    low = np.minimum(estimate, middle - sides[0] - np.maximum(0.0, further))
    high = np.maximum(estimate, middle + sides[1] - np.minimum(0.0, further))
    for column, atoms in enumerate(spread.atoms):
        if atoms is not None:
            beyond = np.abs(atoms - np.clip(atoms, low[column], high[column]))
            near = atoms[beyond <= NEAR_ATOM * np.sqrt(signal[column])]
            low[column] = near.min(initial=low[column])
            high[column] = near.max(initial=high[column])
    if other_variance:
        return low, high
    return np.maximum(low, spread.limits[0]), np.minimum(high, spread.limits[1])


def _signal_concentration(spread: Spread) -> PerColumn:
    """One over the degrees of freedom of the submodels' variance."""
    shares = spread.parts / spread.parts.sum(axis=0)
    from_data = dot(shares[:-1] ** 2, 1 / spread.data_freedom)
    from_noise = quotient(spread.signal_error, spread.signal) ** 2 / 2
    return from_data + instance_concentration(spread) + np.minimum(from_noise, 1 / FEWEST_NOISE_FREEDOM)


def instance_concentration(spread: Spread) -> PerColumn:
    """The part of that which is due to the finite number of instances."""
    shares = spread.parts / spread.parts.sum(axis=0)
    each = 1 / np.maximum(spread.instances - 1, 1)
    return each[-1] + dot(shares[:-1] ** 2, each[:-1] - each[-1])
