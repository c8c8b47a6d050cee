"""By how much dependence between epochs multiplies the variance of a sum over them.

The factor is the terms' power at the slowest frequencies over their mean power. It is read from the slowest cosines,
whose number is the estimate's degrees of freedom (Lazarus, Lewis, Stock and Watson 2018). They are blind to a constant
error, so the error that is looked for does not hide itself.
"""

import numpy as np
import scipy
from jaxtyping import Float

from suq_jax.validation.allowances.influence import Terms

FEWEST_EPOCHS = 10
_FEWEST_COSINES = 4
_COSINES = 0.4
"""Times the number of epochs to the power of 2/3, to begin with."""
_FALLING = 0.1
"""The level at which an F test takes the power to fall within those cosines, which halves their number."""
_MOST_CORRELATION = 0.95


def inflation(terms: Terms) -> Float[np.ndarray, "2 members parts"]:
    """The factor, which is at least 1, and its degrees of freedom."""
    epochs = len(terms)
    count = max(_FEWEST_COSINES, int(_COSINES * epochs ** (2 / 3)))
    power = scipy.fft.dct(terms, axis=0, norm="ortho")[1 : 2 * count + 1] ** 2 * (epochs - 1)

    # Dividing out the spectrum of an AR(1) process leaves little slope for the average to be biased by.
    lagged = (terms[1:] * terms[:-1]).sum(0)
    correlation = np.clip(lagged + (1 + 3 * lagged) / epochs, 0, _MOST_CORRELATION)
    cosines = np.cos(np.pi * np.arange(1, len(power) + 1) / epochs)[:, None, None]
    power *= 1 + 2 * correlation * (1 - cosines) / (1 - correlation) ** 2

    factor = power[:count].mean(0)
    freedom = np.full(factor.shape, float(count))
    is_falling = np.ones(factor.shape, bool)
    while count > _FEWEST_COSINES:
        faster = power[count : 2 * count].mean(0)
        is_falling &= factor > faster * scipy.special.fdtri(count, count, 1 - _FALLING)
        count = max(_FEWEST_COSINES, count // 2)
        factor = np.where(is_falling, power[:count].mean(0), factor)
        freedom = np.where(is_falling, count, freedom)
    # Cosines that are faster than the dependence only repeat what the AR(1) process was fitted to.
    factor = np.maximum(factor, 1)
    return np.stack([factor, np.clip(epochs / (2 * factor), _FEWEST_COSINES / 2, freedom)])
