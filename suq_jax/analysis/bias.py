"""The state-average bias of a twin: simulated minus observed, averaged over states."""

import dataclasses

import numpy as np
import scipy.fft

from suq_jax.analysis.calibrated import Spread, calibrated_bounds, central_estimate
from suq_jax.analysis.estimates import Estimates

BIAS_METHODS = ("calibrated", "quantile")
MIN_FREQUENCIES = 20
PLAUSIBLE = 0.95
"""The residuals overrule the twin's noise if they vary more than this share of its own histories do."""
MAX_HISTORIES = 2000


def calibrated_bias(estimates: Estimates, observed: np.ndarray, level: float) -> tuple[float, float, float]:
    """The calibrated interval of the output averaged over states, widened by the observations' own noise.

    An aligned twin knows that noise: it is the variance of its replications. A real system often varies more, and
    in runs of epochs, so the residuals' long-run variance is used where it is beyond what the twin produces.
    """
    cells, shared = estimates.cells, estimates.runs.states_share_instances
    average = estimates.state_average.spreads[0] if shared else _fully_correlated(estimates.spreads)
    variance = np.mean([np.mean(c.noise * c.counts) for c in cells])
    freedom = np.inf
    if len(cells) > 1:
        pairs = zip(cells, estimates.centres, strict=True)
        forecasts, errors = np.array([central_estimate(*pair)[:2] for pair in pairs]).T
        measured, frequencies = _long_run_variance(forecasts - observed)
        # Part of the residuals' spread is the twin's own error, which `average` already counts.
        deviations = np.array([c.means - c.means.mean() for c in cells])
        submodel_part = _long_run_variance(deviations)[0].mean() - np.mean([c.noise.mean() for c in cells])
        excess = measured - variance - (max(0.0, submodel_part) if shared else 0.0) - errors.mean()
        outputs = estimates.runs.outputs[estimates.kpi]
        histories = outputs[:, :: -(-outputs.shape[1] // MAX_HISTORIES)] - forecasts[:, None]
        if excess > 0 and measured > np.quantile(_long_run_variance(histories)[0], PLAUSIBLE):
            variance += excess
            freedom = frequencies * (variance / excess) ** 2
    low, high = calibrated_bounds(average, level, other_variance=variance / len(cells), other_freedom=freedom)
    mean = float(observed.mean())
    return average.estimate - mean, low - mean, high - mean


def _fully_correlated(states: list[Spread]) -> Spread:
    """States with their own designs or submodels do not show how much error they share, so assume all of it."""
    averaged = ("estimate", "signal", "shares", "scales", "data_freedom", "noise", "centre_variance")
    mean = {name: np.mean([getattr(state, name) for state in states], axis=0) for name in averaged}
    # Simulation noise is independent between states, so it does average out.
    mean["noise"] /= np.sqrt(len(states))
    mean["centre_variance"] /= len(states)
    return dataclasses.replace(states[0], skewness=0.0, **mean)


def _long_run_variance(series: np.ndarray) -> tuple[np.ndarray, int]:
    """The mean square of the slowest cosines down the first axis, and their number, which is its freedom.

    The rule for long series is that of Lazarus, Lewis, Stock and Watson (2018). A short one keeps every cosine,
    which gives the plain sample variance.
    """
    frequencies = min(len(series) - 1, max(MIN_FREQUENCIES, int(0.4 * len(series) ** (2 / 3))))
    return np.mean(scipy.fft.dct(series, axis=0, norm="ortho")[1 : frequencies + 1] ** 2, axis=0), frequencies
