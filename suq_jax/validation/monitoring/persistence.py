"""How much an epoch counts for, when its error resembles the earlier epochs' errors.

Dependence multiplies the variance of a bet's summed log payoff by some factor. Raising each payoff to the power of one
over that factor makes the bet fair again in the long run. The factor is estimated from earlier epochs alone and is at
least 1, so for independent epochs the guarantee stays exact, by Jensen's inequality.

The estimate is an AR(1) process's, raised if there is more power in any band of frequencies that has been seen often
enough. Bands are moved less than the slowest frequencies by the step that the monitor is looking for.
"""

import dataclasses

import numpy as np
from jaxtyping import Float, Int

from suq_jax.results.encoding import Stored

# Saved states hold moving averages at these rates. Changing them needs a new format version.
_RATES = 0.5 ** np.arange(10)
_SERIES = 2
"""The normal score, and its square."""
_FEWEST_SPANS = 2
"""A band counts once the history is this many times as long as its slower average's memory."""
_STILL_RISING = 1.5
"""Times the power that an AR(1) process leaves unexplained: a band shows only part of what slower ones will."""
_UNSEEN = 150
"""Over the number of epochs, this is added for dependence that is too slow to have shown yet."""
_MOST_CORRELATION = 0.99
_LEAST_SQUARES = 1e-6
"""A sum of squares under this is rounding."""


@dataclasses.dataclass(frozen=True, eq=False)
class Persistence(Stored, stored_as="monitor persistence"):
    """Running sums of each KPI's scores. Their size does not grow with the number of epochs."""

    count: Int[np.ndarray, " kpis"]
    total: Float[np.ndarray, "kpis series"]
    squares: Float[np.ndarray, "kpis series"]
    steps: Float[np.ndarray, "kpis series"]
    """The sum of squared differences from one epoch to the next."""
    averages: Float[np.ndarray, "kpis series rates"]
    bands: Float[np.ndarray, "kpis series rates-1"]
    """The sum of squared differences between the averages at neighbouring rates."""

    @classmethod
    def empty(cls, kpis: int) -> "Persistence":
        sums = np.zeros((kpis, _SERIES))
        averages = np.zeros((*sums.shape, len(_RATES)))
        return cls(np.zeros(kpis, np.int64), sums, sums, sums, averages, averages[..., 1:])

    def advanced(
        self, scores: Float[np.ndarray, "epochs kpis"]
    ) -> tuple["Persistence", Float[np.ndarray, "epochs kpis series"]]:
        """The sums after `scores`, which are NaN where missing, and the factors as they stood before each epoch."""
        present = ~np.isnan(scores)
        series = np.nan_to_num(np.stack([scores, scores**2], axis=-1))
        count = _running(self.count, present)
        is_first = (count[:-1] == 0)[..., None]
        # Each average starts as a plain mean, so that the first score leaves no trace in the bands.
        rates = np.maximum(_RATES, 1 / (count[:-1, :, None, None] + 1)) * present[..., None, None]
        averages = np.empty((len(scores) + 1, *self.averages.shape))
        averages[0] = self.averages
        for epoch, (values, rate) in enumerate(zip(series[..., None], rates, strict=True)):
            averages[epoch + 1] = averages[epoch] + rate * (values - averages[epoch])
        path = Persistence(
            count=count,
            total=_running(self.total, series),
            squares=_running(self.squares, series**2),
            steps=_running(self.steps, np.diff(averages[..., 0], axis=0) ** 2 * ~is_first),
            averages=averages,
            bands=_running(self.bands, np.diff(averages[1:]) ** 2 * present[..., None, None]),
        )
        return Persistence(**{name: values[-1] for name, values in vars(path).items()}), path.factors()[:-1]

    def correlation(self) -> Float[np.ndarray, "... kpis series"]:
        """From one epoch to the next, or 0 if that is negative."""
        return np.clip(1 - (self.steps + 2 * _LEAST_SQUARES) / (2 * self._centred_squares()), 0, 1)

    def factors(self) -> Float[np.ndarray, "... kpis series"]:
        """For bets on location, and on spread. Long runs of high scores are long runs of large ones too."""
        count = np.maximum(self.count, 1)[..., None]
        correlation = self.correlation()
        # Raised by its bias and a standard error, which also keeps the first few epochs from counting for much.
        correlation += (2 + 3 * correlation) / count + np.sqrt((1 - correlation**2) / count)
        correlation = np.minimum(correlation, _MOST_CORRELATION)

        fast = _RATES[:-1]
        slow = _RATES[1:]
        if_independent = fast / (2 - fast) + slow / (2 - slow) - 2 * fast * slow / (fast + slow - fast * slow)
        bands = self.bands / (self._centred_squares()[..., None] * if_independent)
        strongest = bands.max(-1, where=count[..., None] * slow >= _FEWEST_SPANS, initial=1)
        explained = (1 + correlation) / (1 - correlation)
        factors = explained + _STILL_RISING * np.maximum(strongest - explained, 0) + _UNSEEN / count
        return np.maximum.accumulate(factors, axis=-1)

    def _centred_squares(self) -> Float[np.ndarray, "... kpis series"]:
        return np.maximum(self.squares - self.total**2 / np.maximum(self.count, 1)[..., None], 0) + _LEAST_SQUARES


def _running(start: np.ndarray, terms: np.ndarray) -> np.ndarray:
    """`start`, and the sum after each of `terms`."""
    return np.concatenate([start[None], terms]).cumsum(0)
