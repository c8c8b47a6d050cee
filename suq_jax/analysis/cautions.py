"""Where the runs themselves show that the calibrated interval may not hold its level."""

import collections
from collections.abc import Sequence

import numpy as np

from suq_jax.analysis.calibrated.spread import SURPRISING, Spread
from suq_jax.analysis.estimates import Estimates
from suq_jax.core.formatting import counted, format_alike, listing

UNKNOWN_NOISE = (
    "With one replication for each configuration the simulation noise is unknown, and is counted as submodel "
    "uncertainty. That is right for a deterministic model; otherwise run at least two."
)
LARGE_OFFSET = 0.4
"""In standard deviations of the estimate. An uncorrected bias of this size takes a 90% interval down to 87%."""
FEWEST_CARRYING_RUNS = 5
"""If so few runs carry the noise's variance, it is not known."""
MATERIAL_NOISE = 0.3
"""The centre run's part of the interval's variance, from which that matters."""
FEWEST_RUNS_TO_JUDGE = 500
MANY_STATES = 0.2
"""Among many states, a few will look odd by chance, or be too quiet for any event."""


def cautions(estimates: Estimates, states: Sequence[int]) -> dict[str, str]:
    """Heading -> explanation. A heading does not depend on the states looked at, so that each is said once."""
    explanations = collections.defaultdict(list)
    for state in states:
        for heading, explanation in _at_state(estimates, state).items():
            explanations[heading].append(explanation)
    found = {heading: each[0] for heading, each in explanations.items() if len(each) >= MANY_STATES * len(states)}
    return found if estimates.noise_is_known else {UNKNOWN_NOISE: ""} | found


def _at_state(estimates: Estimates, state: int) -> dict[str, str]:
    spread = estimates.spreads[state]
    name = "The output" if estimates.kpi == "output" else f"KPI {estimates.kpi!r}"
    at_state = f"At state {state}, " if estimates.runs.states > 1 else ""
    found = {
        "has too few events.": _few_events(spread),
        "has a large plug-in bias.": _large_bias(spread) if spread.corrects_bias else None,
        "is far from its value at the point estimates.": None if spread.corrects_bias else _far_off(estimates, spread),
        "has very heavy-tailed noise.": _heavy_noise(estimates, state),
    }
    return {
        f"{name} {heading}": f"{at_state}{text}" if at_state else text[0].upper() + text[1:]
        for heading, text in found.items()
        if text
    }


def _few_events(spread: Spread) -> str | None:
    if (rare := spread.rare) is None:
        return None
    trials = counted(rare.trials, "independent run")
    if not rare.events:
        return (
            f"it is {rare.usual:g} in all {trials}, which only bounds how often it could be otherwise. The interval "
            f"takes such an event to change it by {abs(rare.size):.3g}. If one is possible, raise `replications`."
        )
    return (
        f"{trials} hold the equivalent of {counted(round(rare.events), 'event')} in which it is not {rare.usual:g}, so "
        "the interval is rough and the shares say little. Raise `replications`."
    )


def _large_bias(spread: Spread) -> str | None:
    if not _is_far_off(spread):
        return None
    (bias,) = format_alike(abs(spread.bias), spread=abs(spread.bias))
    side = "above" if spread.bias > 0 else "below"
    return (
        f"the refits lie well {side} the run at the point estimates, as that run probably lies {side} the truth. The "
        f"estimate is corrected by {bias}, but the interval may still miss. This comes from many parameters on few "
        "data, or from a kink: fit fewer parameters, collect more data, or use a Posterior."
    )


def _far_off(estimates: Estimates, spread: Spread) -> str | None:
    if not _is_far_off(spread):
        return None
    names = listing(source.name for source in estimates.runs.sources if source.kind is None)
    return (
        f"the instances of {names} have no declared kind, so the interval is centred on that value, and may be far "
        'off. Declare them as "posterior" or "bootstrap", with `kind=` or `kinds=`.'
    )


def _is_far_off(spread: Spread) -> bool:
    if spread.rare is not None or not spread.is_held.any():
        return False
    offset = abs(spread.offset_score)
    variance = spread.parts.sum() * spread.signal + spread.centre_variance
    size = offset * np.sqrt(spread.signal / variance) * spread.held_scale if variance else 0.0
    return offset > SURPRISING * spread.offset_error and size > LARGE_OFFSET


def _heavy_noise(estimates: Estimates, state: int) -> str | None:
    spread = estimates.spreads[state]
    cells = estimates.cells[state]
    noise = cells.noise_of_mean if not spread.is_held.any() else max(spread.centre_variance, cells.noise_of_mean)
    if spread.rare is not None or noise <= MATERIAL_NOISE * (noise + spread.parts.sum() * spread.signal):
        return None
    squares = (estimates.runs.outputs[estimates.kpi][state] - np.repeat(cells.means, cells.counts)) ** 2
    if estimates.runs.streams is not None:
        squares = np.bincount(estimates.runs.streams, squares)
    if np.count_nonzero(squares) < FEWEST_RUNS_TO_JUDGE:
        return None
    carrying = 1 / np.sum((squares / squares.sum()) ** 2)
    if carrying >= FEWEST_CARRYING_RUNS:
        return None
    return (
        f"about {counted(round(carrying), 'run')} of {cells.counts.sum():,} carry its variance, so its mean is less "
        "certain than the interval says. Raise `replications`, or choose a KPI with lighter tails."
    )
