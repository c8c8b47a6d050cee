"""Whether draws represent their posterior: R-hat and effective sample sizes."""

import dataclasses
from collections.abc import Mapping

import numpy as np
from numpyro.diagnostics import effective_sample_size, split_gelman_rubin
from scipy import special, stats


@dataclasses.dataclass(frozen=True)
class Mixing:
    """The worst R-hat and effective sample size over all quantities, and where each occurs."""

    r_hat: float
    least_converged: str
    ess: float
    slowest: str


def mixing(quantities: Mapping[str, np.ndarray]) -> Mixing:
    """Judge arrays of shape (chains, draws, ...) by their normal scores.

    Both figures are also taken on the distance from the median, which shows chains that agree on the centre
    but not on the spread (Vehtari, Gelman, Simpson, Carpenter and Bürkner 2021).
    """
    r_hat = {}
    ess = {}
    for name, values in quantities.items():
        chains, length = values.shape[:2]
        pooled = np.asarray(values, np.float64).reshape(chains * length, -1)
        pooled = pooled[:, np.ptp(pooled, axis=0) > 0]
        if pooled.size == 0:
            continue
        ranks = stats.rankdata(np.hstack([pooled, np.abs(pooled - np.median(pooled, axis=0))]), axis=0)
        # Blom's plotting positions.
        scores = special.ndtri((ranks - 3 / 8) / (len(ranks) + 1 / 4)).reshape(chains, length, -1)
        with np.errstate(invalid="ignore", divide="ignore"):  # A chain that never moved has no variance.
            r_hat[name] = float(np.nan_to_num(split_gelman_rubin(scores), nan=np.inf, posinf=np.inf).max())
            sizes = np.nan_to_num(effective_sample_size(scores), nan=0.0)
        # Strongly antithetic draws can give a negative estimate; they are better than independent ones.
        ess[name] = float(np.where(sizes < 0, len(pooled), sizes).min())
    if not r_hat:
        return Mixing(np.inf, "every site", 0.0, "every site")
    least_converged = max(r_hat, key=r_hat.__getitem__)
    slowest = min(ess, key=ess.__getitem__)
    return Mixing(r_hat[least_converged], least_converged, ess[slowest], slowest)


def normalised_weights(log_ratios: np.ndarray) -> tuple[np.ndarray, float]:
    """Importance weights that sum to 1, and Kish's effective sample size, 1 / sum(w^2)."""
    log_ratios = np.where(np.isfinite(log_ratios), np.asarray(log_ratios, np.float64), -np.inf)
    if not np.isfinite(log_ratios).any():
        return np.zeros(len(log_ratios)), 0.0
    weights = special.softmax(log_ratios)
    return weights, float(1 / np.sum(weights**2))
