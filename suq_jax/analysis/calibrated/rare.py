"""A KPI that has one value in nearly every run, such as the indicator of a rare event.

The run at the point estimates may then see no event at all, and normal approximations fail. So all the runs are pooled
for exact Poisson bounds, and the submodels' uncertainty is added to those on the logarithmic scale.
"""

import dataclasses
from collections.abc import Sequence

import numpy as np
import scipy.special
from jaxtyping import Bool, Shaped

FEWEST_EVENTS = 20
"""That the run on which the interval is centred must expect, for the ordinary interval to hold."""
USUAL_VALUES = (0, 1, 100)
"""A KPI that always has one of these is taken for an indicator, a share or a percentage, and not for a constant."""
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
    return events if (0 < events < outputs.size / 2) or (not events and usual in USUAL_VALUES) else np.inf


def carrying_runs(squares: np.ndarray) -> float:
    """How many equal terms would make a sum of these squared deviations as uncertain as it is."""
    return float(1 / np.sum((squares / squares.sum()) ** 2)) if squares.any() else np.inf


def could_be_rare(parts: Sequence[Shaped[np.ndarray, "_ columns"]]) -> Bool[np.ndarray, " columns"]:
    """A quick screen. Where most runs have one value, most equal the run before."""
    changes = sum(np.count_nonzero(values[1::2] != values[:-1:2], axis=0) for values in parts)
    return np.asarray(changes <= RARE * sum(map(len, parts)))


def find_rare_events(
    outputs: np.ndarray, streams: np.ndarray | None, trials_at_centre: int, size: float
) -> RareEvents | None:
    """None unless events are too few. `streams` count from zero. `size` is what to expect of an event never seen."""
    events = count_events(outputs)
    if events > min(RARE, FEWEST_EVENTS / trials_at_centre) * len(outputs):
        return None
    usual = float(np.median(outputs.astype(float)))
    excesses = outputs.astype(float) - usual
    if excesses.min() < 0 < excesses.max():
        return None
    by_stream = excesses if streams is None else np.bincount(streams, excesses)
    if not events:
        return RareEvents(usual, 0.0, 0.0, len(by_stream), -usual or size)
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
