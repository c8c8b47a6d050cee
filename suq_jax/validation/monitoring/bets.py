"""The bets that the monitor places on each rank, and the prior over the epoch at which a change begins."""

import numpy as np
from jaxtyping import Float, Int
from scipy.special import ndtr, ndtri

# Saved states hold capital staked under these bets and this prior. Changing either needs a new format version.
SHIFTS = np.array([0.25, -0.25, 0.5, -0.5, 1, -1, 2, -2, 0, 0, 0, 0])
SCALES = np.array([1, 1, 1, 1, 1, 1, 1, 1, 4 / 3, 3 / 4, 2, 1 / 2])
_AT_START = 0.2
"""The prior probability that the twin is wrong from the first epoch."""
_HORIZON = 100
"""The number of epochs over which the prior of a later change is nearly flat."""


def log_payoffs(
    below: Int[np.ndarray, "epochs kpis"],
    ties: Int[np.ndarray, "epochs kpis"],
    replications: Int[np.ndarray, "epochs kpis"],
) -> Float[np.ndarray, "epochs kpis bets"]:
    """Each bet's log payoff, along a new last axis, for an observation with those counts among its replications.

    The observation's randomized transform is uniform on an interval. A bet holds that its normal score has a mean
    in SHIFTS and a standard deviation in SCALES, and pays that interval's probability under the bet over its
    length. This is the likelihood ratio averaged over the tie-breaks: its mean is exactly 1 for an aligned twin,
    and no luck in breaking ties is added to the evidence.
    """
    start = below / (replications + 1)
    end = (below + ties + 1) / (replications + 1)
    low, high = ((ndtri(edge)[..., None] - SHIFTS) / SCALES for edge in (start, end))
    # Reflected into the lower tail, where a difference of probabilities keeps its digits.
    sign = np.where(low > 0, -1, 1)
    return np.log(np.abs(ndtr(sign * high) - ndtr(sign * low)) / (end - start)[..., None])


def unstaked(epochs: np.ndarray) -> np.ndarray:
    """The prior probability that no change begins within the first `epochs` epochs.

    A fifth goes to a twin that is wrong from the start. The rest is spent so slowly that it never runs out, and the
    evidence that a late change needs grows only with the logarithm of its epoch.
    """
    return np.where(epochs == 0, 1, (1 - _AT_START) / np.sqrt(1 + epochs / _HORIZON))
