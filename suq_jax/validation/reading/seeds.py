"""A check that the twin did not use the same random numbers in every epoch."""

import numpy as np

from suq_jax.core.errors import warn
from suq_jax.core.formatting import listing
from suq_jax.validation.reading.history import History

_MATERIAL = 0.2
"""The share by which the variance of the mean rank must be inflated to be worth a warning."""
_STANDARD_ERRORS = 6


def warn_of_shared_seeds(history: History) -> None:
    """Warn if a replication that is high in one epoch tends to be high in the next.

    The epochs then share the error of their r replications. With a correlation c, that does not average out over n
    epochs, but multiplies the variance of the mean rank by about 1 + c n / r.
    """
    epochs, _, replications = history.simulated.shape
    if replications < 2 or epochs <= _MATERIAL * replications:
        return
    if kpis := [kpi for index, kpi in enumerate(history.kpis) if _is_shared(history.simulated[:, index])]:
        warn(
            f"The replications of {listing(kpis)} repeat their pattern from epoch to epoch, as they do when every "
            "epoch is simulated with the same seeds. False alarms are then more frequent than alpha. "
            "Give each epoch seeds of its own."
        )


def _is_shared(values: np.ndarray) -> bool:
    """Of `values` (epochs, replications). Sorted replications say nothing about their seeds."""
    earlier = values[:, :-1]
    later = values[:, 1:]
    if not (later < earlier).any() or not (later > earlier).any():
        return False
    present = np.isfinite(values)
    counts = present.sum(1)
    with np.errstate(invalid="ignore", divide="ignore", over="ignore"):
        centred = np.where(present, values - (values.sum(1, where=present) / counts)[:, None], 0)
        norms = np.sqrt(np.einsum("er,er->e", centred, centred))
        correlations = np.einsum("er,er->e", centred[:-1], centred[1:]) / (norms[:-1] * norms[1:])
    # Rounding can leave a constant epoch with equal, tiny deviations, which would correlate perfectly.
    varies = np.fmin.reduce(values, axis=1) < np.fmax.reduce(values, axis=1)
    usable = np.isfinite(correlations) & varies[:-1] & varies[1:]
    error = np.sqrt((1 / (np.maximum(counts[:-1], counts[1:])[usable] - 1)).sum())
    return correlations[usable].sum() > max(_MATERIAL * values.shape[1], _STANDARD_ERRORS * error)
