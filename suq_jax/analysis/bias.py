"""The state-average bias of a twin: simulated minus observed, averaged over states."""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.fft

from suq_jax.analysis.calibrated.ends import calibrated_ends
from suq_jax.analysis.calibrated.shape import Shape
from suq_jax.analysis.calibrated.spread import Spread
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
    cells = estimates.cells
    shared = estimates.runs.states_share_instances
    average = estimates.state_average.spreads[0] if shared else _fully_correlated(estimates.spreads)
    variance = np.mean([np.mean(c.noise * c.counts) for c in cells])
    freedom = np.inf
    if len(cells) > 1:
        centres = [estimates.centre_at(state) for state in range(len(cells))]
        forecasts = np.array([centre.mean for centre in centres])
        errors = np.array([centre.noise_of_mean for centre in centres])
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
    low, high = calibrated_ends(average, level, other_variance=variance / len(cells), other_freedom=freedom)
    mean = float(observed.mean())
    return average.estimate - mean, low - mean, high - mean


def _fully_correlated(states: Sequence[Spread]) -> Spread:
    """States with their own designs or submodels do not show how much error they share, so assume all of it."""
    spreads = ("signal", "signal_error", "hidden", "shares", "scales", "data_freedom", "centre_variance")
    places = ("centre", "offset", "offset_score", "offset_error")
    mean = {name: np.mean([getattr(state, name) for state in states], axis=0) for name in spreads + places}
    # Simulation noise is independent between states, so it does average out.
    mean["signal_error"] /= np.sqrt(len(states))
    mean["hidden"] /= np.sqrt(len(states))
    mean["centre_variance"] /= len(states)
    symmetric = dataclasses.replace(states[0], shape=Shape.normal(), centre_score=0, centre_quantile=0, median_offset=0)
    return dataclasses.replace(symmetric, rare=None, acceleration=0.0, atoms=np.zeros(0), **mean)


def _long_run_variance(series: np.ndarray) -> tuple[np.ndarray, int]:
    """The mean square of the slowest cosines down the first axis, and their number, which is its freedom.

    The rule for long series is that of Lazarus, Lewis, Stock and Watson (2018). A short one keeps every cosine,
    which gives the plain sample variance.
    """
    frequencies = min(len(series) - 1, max(MIN_FREQUENCIES, int(0.4 * len(series) ** (2 / 3))))
    return np.mean(scipy.fft.dct(series, axis=0, norm="ortho")[1 : frequencies + 1] ** 2, axis=0), frequencies
