"""Watching for change: each epoch's rank is ranked again, among those of all earlier epochs.

If nothing changes, the epochs are exchangeable whatever the twin's error, and these second ranks are independent and
uniform. So the monitor's bets on them are fair (a conformal test martingale). The past is kept as counts in fixed
bins, and ties within a bin are broken at random, which keeps that exact in fixed memory.
"""

import numpy as np
from jaxtyping import Float, Int

from suq_jax.validation.transforms import normal_scores

# Saved states hold counts in these bins. Changing them needs a new format version.
BINS = 128
_EDGES = np.linspace(-4, 4, BINS - 1)
"""In normal scores, so that ranks which a fixed error has crowded to one end are still told apart."""


def rank_in_past(
    past: Int[np.ndarray, "kpis bins"],
    transformed: Float[np.ndarray, "epochs kpis"],
    noise: Float[np.ndarray, "epochs kpis"],
) -> tuple[Int[np.ndarray, "kpis bins"], Int[np.ndarray, "epochs kpis"], Int[np.ndarray, "epochs kpis"]]:
    """The new counts; and for each epoch, how many earlier ones lie below it and how many there are."""
    present = ~np.isnan(transformed)
    bins = np.searchsorted(_EDGES, normal_scores(transformed))[..., None]
    added = (bins == np.arange(BINS)) & present[..., None]
    earlier = past + added.cumsum(0) - added
    ties = earlier.sum(2, where=added)
    below = earlier.sum(2, where=np.arange(BINS) < bins) + (noise * (ties + 1)).astype(int)
    return past + added.sum(0), below, earlier.sum(2)
