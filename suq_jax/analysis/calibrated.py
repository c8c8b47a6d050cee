"""The calibrated interval: the submodels' variance with the simulation noise taken out, and its own uncertainty kept.

1. The variance between configurations, less the noise, estimates the signal V.
2. That variance is taken as a scaled chi-squared, whose Satterthwaite degrees of freedom fall from the number of
   configurations towards that of the instances as V grows. Inverting it gives a confidence distribution for V >= 0.
3. The half-width is a quantile of the mixture, over V, of Student distributions. Their degrees of freedom are the
   data's. Without noise and with much data, this is Student's interval with Satterthwaite's degrees of freedom.
4. The two sides are stretched as the quantiles of a lognormal with the signal's skewness.
"""

import dataclasses

import numpy as np
import scipy.optimize
import scipy.special

from suq_jax.analysis.components import Components, part_scales
from suq_jax.analysis.runs import Cells, Source, centred, merge_repeats
from suq_jax.core.errors import SuqError

_nodes, _weights = np.polynomial.legendre.leggauss(64)
NODES, WEIGHTS = (_nodes + 1) / 2, _weights / 2
TYPICAL_SKEWNESS = 0.5
"""The prior standard deviation towards which a skewness from few instances is shrunk."""


@dataclasses.dataclass(frozen=True)
class Spread:
    """What a design shows about how far the estimate may lie from the truth."""

    estimate: float
    signal: float
    """The variance between configurations less the noise. Negative when noise hides it."""
    shares: np.ndarray
    """How the signal divides among the sources, and last their interaction."""
    scales: np.ndarray
    """From each source's variance between instances to its variance in the estimate."""
    data_freedom: np.ndarray
    instances: np.ndarray
    configurations: int
    noise: float
    """In one configuration's mean."""
    noise_error: float
    """The squared relative error of `noise`."""
    skewness: float
    centre_variance: float
    """The simulation noise in `estimate`."""
    centre_freedom: float
    at_grand_mean: bool


def measure_spread(
    cells: Cells, sources: tuple[Source, ...], components: Components | None, centre: Cells | None
) -> Spread:
    """`centre` summarises the run at the point estimates as one configuration."""
    merged = merge_repeats(cells)
    n, y, noise = len(merged.means), centred(merged.means), float(merged.noise.mean())
    instances = np.array([len(np.unique(column)) for column in merged.design.T], float)
    units = np.array([source.units or np.inf for source in sources], float)
    scales = np.array([source.variance_scale for source in sources])
    shares = _signal_shares(components, scales)
    data_freedom = np.maximum(units - 1, 1)
    if components is None:
        # Any source may be the dominant one. With equal shares, these add up to the smallest data's freedom.
        units, data_freedom = np.full_like(units, units.min()), np.full_like(units, data_freedom.min() / len(units))
    # Instances that recur make the configurations vary less than fresh draws would.
    recurrence = np.array([((np.bincount(column) / n) ** 2).sum() - 1 / n for column in merged.design.T])
    shortfall = min(0.9, shares[:-1] @ recurrence * n / max(1, n - 1))
    signal = (y @ y / (n - 1) - noise) / (1 - shortfall) if n > 1 else 0.0

    estimate, centre_variance, centre_freedom = central_estimate(cells, centre)
    return Spread(
        estimate=estimate,
        signal=float(signal),
        shares=shares,
        scales=scales / (1 - 1 / np.maximum(units, 2)),  # A bootstrap's variance has the divisor n, not n - 1.
        data_freedom=data_freedom,
        instances=instances,
        configurations=n,
        noise=noise,
        noise_error=float((merged.noise / noise).var(ddof=1)) / n if n > 1 and noise else 0.0,
        skewness=_skewness(merged, y, signal, shares, instances),
        centre_variance=centre_variance,
        centre_freedom=centre_freedom,
        at_grand_mean=centre is None,
    )


def central_estimate(cells: Cells, centre: Cells | None) -> tuple[float, float, float]:
    """The centre run's mean, or failing that the grand mean; its simulation noise; and that noise's freedom."""
    cells = centre or cells
    estimate = cells.means[0] + np.mean(cells.means - cells.means[0])
    return float(estimate), float(cells.noise.mean() / len(cells.means)), max(1.0, (cells.counts - 1.0).sum())


def calibrated_bounds(
    spread: Spread, level: float, *, other_variance: float = 0.0, other_freedom: float = np.inf
) -> tuple[float, float]:
    """The interval's ends. `other_variance` is a further independent error, such as an observation's noise."""
    parts = spread.shares * part_scales(spread.shares, spread.scales)
    factor = parts.sum()
    if spread.at_grand_mean:  # The mean of finitely many instances is itself off centre.
        factor += spread.shares @ (1 / np.append(spread.instances, spread.configurations))
    variances = factor * _signal_quantiles(spread) + spread.centre_variance + other_variance
    typical = float(variances[len(variances) // 2])
    if typical <= 0:
        return spread.estimate, spread.estimate

    signal = typical - spread.centre_variance - other_variance
    terms = np.append(signal * parts[:-1] / factor, [spread.centre_variance, other_variance]) / typical
    freedom = 1 / max(1e-9, (terms**2 / np.append(spread.data_freedom, [spread.centre_freedom, other_freedom])).sum())
    deviations = np.sqrt(np.maximum(variances / typical, 1e-300))
    tail = (1 - level) / 2
    widest = -scipy.special.stdtrit(freedom, tail) * deviations.max()
    half_width = np.sqrt(typical) * scipy.optimize.brentq(
        lambda h: WEIGHTS @ scipy.special.stdtr(freedom, -h / deviations) - tail, 0, 1.01 * widest
    )

    skewness = spread.skewness * np.sqrt(min(1.0, parts.sum())) * (max(signal, 0) / typical) ** 1.5
    low, high = _lognormal_stretch(skewness, -scipy.special.ndtri(tail), about_mean=spread.at_grand_mean)
    return spread.estimate + half_width * low, spread.estimate + half_width * high


def with_more_data(spread: Spread, factors: np.ndarray) -> Spread:
    """The spread that the same design would be expected to show with `factors` times each source's data."""
    parts = spread.shares * part_scales(spread.shares, 1 / factors)
    signal = spread.signal * parts.sum() if spread.signal > 0 else spread.signal
    return dataclasses.replace(
        spread,
        signal=signal,
        shares=parts / parts.sum(),
        data_freedom=(spread.data_freedom + 1) * factors - 1,
        skewness=spread.skewness * np.sqrt(parts.sum()),
    )


def _signal_shares(components: Components | None, scales: np.ndarray) -> np.ndarray:
    if components is not None:
        parts = np.append(components.variances[:-1], components.interaction)
        if parts.sum() > 0:
            return parts / parts.sum()
    elif scales.max() > 1.1 * scales.min():
        raise SuqError(
            "Subsampled submodels have their variances rescaled one by one, which needs a design that tells "
            "them apart. Use at least two stacks."
        )
    return np.append(np.full(len(scales), 1 / len(scales)), 0.0) if len(scales) else np.ones(1)


def _signal_quantiles(spread: Spread) -> np.ndarray:
    """The signal's confidence distribution at the quadrature's nodes."""
    seen, n = spread.signal + spread.noise, spread.configurations
    if n < 2 or seen <= 0:
        return np.zeros(len(NODES))
    concentration = spread.shares[:-1] ** 2
    from_instances = concentration @ (1 / np.maximum(spread.instances - 1, 1) - 1 / (n - 1))

    def chance_of_less(log_ratio: np.ndarray) -> np.ndarray:
        """Of less variance between configurations than was seen, if the true one is exp(log_ratio) times that."""
        noise_share = spread.noise / seen * np.exp(-log_ratio)
        from_noise = spread.noise_error / 2 * noise_share**2
        half = 0.5 / (1 / (n - 1) + from_instances * (1 - noise_share) ** 2 + from_noise)
        return scipy.special.gammainc(half, half * np.exp(-log_ratio))

    low = np.full(len(NODES), np.log(max(spread.noise / seen, 1e-3)))
    high, targets = low + 30, NODES * chance_of_less(low)
    for _ in range(32):
        middle = (low + high) / 2
        low, high = np.where(chance_of_less(middle) > targets, [middle, high], [low, middle])
    return np.maximum(seen * np.exp(high) - spread.noise, 0.0)


def _skewness(cells: Cells, y: np.ndarray, signal: float, shares: np.ndarray, instances: np.ndarray) -> float:
    """The skewness of the configurations' true means, shrunk to zero by its sampling error."""
    n = len(y)
    if n < 3 or signal <= 0:
        return 0.0
    unit = np.sqrt(signal)
    y, noise = y / unit, cells.noise / signal
    # Noise adds its own third cumulant, and more where it grows with the mean.
    terms = y**3 * n**2 / ((n - 1) * (n - 2)) - 3 * y * noise * n / (n - 1) + 2 * cells.noise_third / unit**3
    normal_error = 6 * ((1 + noise.mean()) ** 3 / n + (shares[:-1] ** 3 / instances).sum())
    # Heavy-tailed noise adds to that error. A heavy-tailed signal is the very skewness sought, so it does not.
    error = max(normal_error, terms.var() / n * (noise.mean() / (1 + noise.mean())) ** 2)
    return float(terms.mean() / (1 + error / TYPICAL_SKEWNESS**2))


def _lognormal_stretch(skewness: float, z: float, *, about_mean: bool) -> tuple[float, float]:
    """Where the quantiles at -z and z of a lognormal of unit variance lie, in units of z."""
    variation = 2 * np.sinh(np.arcsinh(skewness / 2) / 3)
    if abs(variation) < 1e-6:
        return -1.0, 1.0
    sigma = np.sign(variation) * np.sqrt(np.log1p(variation**2))
    mean = np.exp(sigma**2 / 2)
    low, high = (np.exp(sigma * np.array([-z, z])) - (mean if about_mean else 1)) / (mean * variation * z)
    return float(low), float(high)
