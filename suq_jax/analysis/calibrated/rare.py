"""A KPI that has one value in nearly every run, such as the indicator of a rare event.

The run at the point estimates may then see no event at all, and normal approximations fail. So all the runs are pooled
for exact Poisson bounds, and the submodels' uncertainty is added to those on the logarithmic scale.
"""

import dataclasses

import numpy as np
import scipy.special

FEWEST_EVENTS = 20
"""That the run on which the interval is centred must expect, for the ordinary interval to hold."""
RARE = 0.1
"""The largest share of the runs that events may have, to count as rare."""


@dataclasses.dataclass(frozen=True)
class RareEvents:
    usual: float
    """The value of a run without an event."""
    excess: float
    """The KPI's mean less `usual`."""
    events: float
    """How many independent events of one size would tell as much as those seen."""
    trials: int
    size: float
    """An event's typical excess."""


def count_events(outputs: np.ndarray) -> float:
    """How many runs differ from a value that most runs have. Infinity if there is none, or if it is a mere constant."""
    usual = np.median(outputs.astype(float))
    events = int(np.count_nonzero(outputs != usual))
    return events if (0 < events < outputs.size / 2) or (not events and usual in (0, 1)) else np.inf


def find_rare_events(
    outputs: np.ndarray, streams: np.ndarray | None, trials_at_centre: int, size: float
) -> RareEvents | None:
    """None unless events are too few. `size` is what to expect of an event if none is seen."""
    events = count_events(outputs)
    if events > min(RARE, FEWEST_EVENTS / trials_at_centre) * len(outputs):
        return None
    usual = float(np.median(outputs.astype(float)))
    excesses = outputs.astype(float) - usual
    if excesses.min() < 0 < excesses.max():
        return None
    by_stream = excesses if streams is None else np.bincount(np.unique(streams, return_inverse=True)[1], excesses)
    if not events:
        return RareEvents(usual, 0.0, 0.0, len(by_stream), -1.0 if usual else size)
    worth = by_stream.sum() ** 2 / (by_stream @ by_stream)
    return RareEvents(usual, float(excesses.mean()), float(worth), len(by_stream), float(excesses.sum() / events))


def rare_ends(rare: RareEvents, variance: float, tail: float, score: float) -> tuple[float, float]:
    """`variance` is the most that the submodels may plausibly add, and `score` their Student quantile."""
    if not rare.events:
        farthest = rare.usual - rare.size * np.log(tail) / rare.trials
        return min(rare.usual, farthest), max(rare.usual, farthest)
    # Garwood's bounds on a Poisson mean.
    poisson = np.log(scipy.special.gammaincinv([rare.events, rare.events + 1], [tail, 1 - tail]) / rare.events)
    log_variance = np.log1p(variance / rare.excess**2)
    # The runs average over the instances, and a lognormal's median lies below its mean.
    reach = np.hypot(poisson, score * np.sqrt(log_variance)) * [-1, 1] - log_variance / 2
    low, high = np.sort(rare.usual + rare.excess * np.exp(reach))
    return float(low), float(high)
