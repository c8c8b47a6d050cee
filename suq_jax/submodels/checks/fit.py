"""Could the data have come from some law of the fitted family?

The values are cut into cells. A row that reaches a cell either ends there or goes on, so each cell is a binomial trial,
whose outcome is read from the Kaplan-Meier estimate if rows are censored. The family is fitted afresh to those trials,
which makes its deviance chi-square however the law was estimated and whatever its prior. Edges lie halfway between
distinct values, so counts and rounded data need nothing else.

Two likelihood ratios are taken: against any shares of the cells, and, with more power for the usual misfits, against
the family with two more terms in the normal score, as in Neyman's smooth test.

Cells hide how far out a value lies, so the family can pass though an outlier has dragged the fitted law away from the
data. The distance between those two is therefore held against the Dvoretzky-Kiefer-Wolfowitz bound as well.
"""

import dataclasses
import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.types import Histogram
from suq_jax.submodels.checks.columns import Column, MovableLaw
from suq_jax.submodels.numerics import backend

FEWEST_EVENTS = 10
TAIL = 0.01
_SEVERAL = 3
_MOST_CELLS = 24
_EXTRA_TERMS = 2
_DIFFERENCE = 1e-4  # in the coordinates of `moved`
_NEAR = 0.1  # a move in them over which the hazards are linear enough
_MOST_MOVES = 12
_MOST_STEPS = 40
_SETTLED = 0.01  # a fall in the deviance that changes no p-value
_LOG_HAZARDS = (-60.0, 4.0)  # Beyond these, a cell is as good as impossible, or certain.
_MOST_BARS = 30
_PLOTTED = 0.995  # of the values, so that one outlier does not squeeze the rest into a bar


@dataclasses.dataclass(frozen=True)
class Fit:
    p_value: float
    """Of the family."""
    p_value_of_law: float
    """Of the fitted law itself. It is far too large for a law that was fitted well."""
    value: float
    """Where the law's distribution function is furthest from the data's."""
    data_share: float
    law_share: float
    """Of the values up to there."""
    tail_share: float
    """Of the data, beyond the value that the law exceeds with probability `TAIL`."""
    histogram: Histogram

    @property
    def distance(self) -> float:
        return abs(self.data_share - self.law_share)


class _Trials(NamedTuple):
    edges: Float[np.ndarray, " cells"]
    """Each cell's upper end."""
    ended: Float[np.ndarray, " cells"]
    reached: Float[np.ndarray, " cells"]


def goodness_of_fit(column: Column, inflation: float = 1.0) -> Fit | None:
    """None if there is no law, or too little to test it on. Dependent rows count as `inflation` times fewer."""
    law = column.law
    steps = column.steps
    if law is None or steps.events.sum() < FEWEST_EVENTS:
        return None
    borders = _borders(column)
    with np.errstate(all="ignore"):  # A law may give a cell no probability at all.
        trials = _trials(column, borders)
        if (freedom := len(trials.edges) - column.parameters) < 1:
            return None
        deviance, extended = _deviances(law, column.parameters, trials)
        chi_square = backend.special(np).chdtrc
        p_value = chi_square(freedom, deviance / inflation)
        if freedom > _EXTRA_TERMS:
            p_value = min(1.0, 2 * p_value, 2 * chi_square(_EXTRA_TERMS, max(deviance - extended, 0) / inflation))
        return _described(column, law, borders, float(p_value), inflation)


def _borders(column: Column) -> Float[np.ndarray, " steps+1"]:
    """Below each distinct value, and above the last."""
    values = column.steps.values
    half = 0.5 if column.is_whole or len(values) == 1 else np.diff(values).min() / 2
    return np.concatenate([[values[0] - half], (values[:-1] + values[1:]) / 2, [values[-1] + half]])


def _cuts(column: Column) -> Int[np.ndarray, " cells"]:
    """Which borders end a cell. The cells are finer in the tails, where families differ most."""
    steps = column.steps
    before = np.append(0, steps.events.cumsum())
    total = before[-1]
    cells = int(np.clip(2 * total**0.4, 6, _MOST_CELLS))
    wanted = total * (1 - np.cos(np.pi * np.arange(1, cells) / cells)) / 2
    fewest = np.clip(total // FEWEST_EVENTS, 1, _SEVERAL)
    above = np.searchsorted(before, np.clip(wanted, fewest, total - fewest))
    cuts = [0]
    # Both sides of a value that several rows share, and otherwise the side above.
    for cut in np.union1d(above, above[steps.events[above - 1] >= _SEVERAL] - 1).tolist():
        if min(before[cut] - before[cuts[-1]], total - before[cut]) >= fewest:
            cuts.append(cut)
    if steps.events[0] < _SEVERAL:
        del cuts[0]  # Otherwise the data begin abruptly, and that none lie lower is evidence too.
    # Likewise if they end abruptly, or if several censored rows outlast the last cell.
    last = int(np.count_nonzero(steps.at_risk >= _SEVERAL))
    if steps.events[-1] >= max(_SEVERAL, steps.at_risk[-1]):
        cuts.append(last)
    elif column.censored is not None and cuts and before[last - 1] > before[cuts[-1]]:
        cuts.append(last - 1)
    return np.unique(cuts).astype(int)


def _trials(column: Column, borders: Float[np.ndarray, " steps+1"]) -> _Trials:
    steps = column.steps
    cuts = _cuts(column)
    starts = np.append(0, cuts[:-1])
    falls = steps.survival[starts] - steps.survival[cuts]
    squares = np.append(0, np.cumsum(np.diff(steps.survival) ** 2 / np.maximum(steps.events, 1)))
    # Late events stand for the rows censored before them too. Kish's formula says how many equal ones they are worth.
    ended = falls**2 / np.maximum(squares[cuts] - squares[starts], backend.TINY)
    reached = np.where(falls > 0, ended * steps.survival[starts] / np.maximum(falls, backend.TINY), len(column.values))
    assert column.law is not None
    is_possible = (ended > 0) | (column.law.log_survival(borders[cuts]) < 0)
    return _Trials(borders[cuts][is_possible], ended[is_possible], reached[is_possible])


def _deviances(law: MovableLaw, parameters: int, trials: _Trials) -> tuple[float, float]:
    """Of the family's best law, and of that with the extra terms."""
    nudges = _DIFFERENCE * np.vstack([np.zeros(parameters), np.eye(parameters)])[:, None]
    attempts = []
    for _ in range(_MOST_MOVES):
        cumulative = -np.maximum(law.moved(nudges).log_survival(trials.edges), math.log(backend.TINY))
        logs = np.log(np.maximum(np.diff(cumulative, prepend=0.0), math.exp(_LOG_HAZARDS[0])))
        slopes = (logs[1:] - logs[0]).T / _DIFFERENCE
        deviance, change = _least_deviance(trials, logs[0], slopes)
        attempts.append((deviance, change, cumulative, logs, slopes))
        if (size := np.abs(change).max()) < _NEAR:
            break
        law = law.moved(change / max(size, 1))
    # The search can circle a kink, or step off a bounded support, so its last try need not be its best.
    deviance, change, cumulative, logs, slopes = min(attempts, key=lambda attempt: attempt[0])

    # Adding score**power to the normal score adds this to the cumulative hazard.
    score = -backend.special(np).ndtri_exp(-np.maximum(cumulative[0], backend.TINY))[:, None]
    added = np.exp(cumulative[0, :, None] - score**2 / 2) * score ** (parameters + np.arange(_EXTRA_TERMS))
    terms = np.diff(added, axis=0, prepend=0.0) / np.exp(logs[0, :, None])
    return deviance, _least_deviance(trials, logs[0] + slopes @ change, np.hstack([slopes, terms]))[0]


def _least_deviance(
    trials: _Trials, start: Float[np.ndarray, " cells"], slopes: Float[np.ndarray, "cells terms"]
) -> tuple[float, Float[np.ndarray, " terms"]]:
    """A binomial regression, in which the log of a cell's hazard is `start + slopes @ change`, by Newton's method."""
    xlogy = backend.special(np).xlogy
    _, ended, reached = trials
    went_on = np.maximum(reached - ended, 0)
    saturated = xlogy(ended, ended / reached).sum() + xlogy(went_on, went_on / reached).sum()

    def at(change: np.ndarray) -> tuple[float, np.ndarray]:
        hazard = np.exp(np.clip(start + slopes @ change, *_LOG_HAZARDS))
        return 2 * (saturated - ended @ np.log(-np.expm1(-hazard)) + went_on @ hazard), hazard

    change = np.zeros(slopes.shape[1])
    deviance, hazard = at(change)
    for _ in range(_MOST_STEPS):
        ratio = hazard / np.expm1(hazard)
        gradient = slopes.T @ (ended * ratio - went_on * hazard)
        curvature = (slopes.T * (ended * ratio * (ratio + hazard - 1) + went_on * hazard)) @ slopes
        step = np.linalg.lstsq(curvature, gradient)[0]
        while not (trial := at(change + step))[0] <= deviance and gradient @ step > _SETTLED:
            step /= 2
        if not gradient @ step > _SETTLED:
            break
        change = change + step
        deviance, hazard = trial
    return max(deviance, 0.0), change


def _described(
    column: Column, law: MovableLaw, borders: Float[np.ndarray, " steps+1"], p_value: float, inflation: float
) -> Fit:
    steps = column.steps
    # Few censored rows make the far end of the estimate mere noise, and beyond the last it is unknown.
    known = len(borders) if column.censored is None else max(2, np.count_nonzero(steps.at_risk >= FEWEST_EVENTS))
    data = steps.survival[:known]
    fitted = np.exp(law.log_survival(borders[:known]))
    worst = np.abs(data - fitted).argmax()
    before = max(worst - 1, 0)
    rows = steps.at_risk[before] / steps.survival[before]  # less those censored by then
    bound = min(1.0, 2 * math.exp(-2 * rows / inflation * (data[worst] - fitted[worst]) ** 2))
    tail_share = data[fitted <= TAIL].max(initial=0.0)

    # Bars hold equally many of the values that rounded data could take.
    resolution = 2 * (steps.values[0] - borders[0]) or np.spacing(abs(borders[0]))
    seen = column.values if column.censored is None else column.values[~column.censored]
    span = np.quantile(seen, _PLOTTED, method="higher") + resolution / 2 - borders[0]
    width = resolution * np.ceil(span / min(_MOST_BARS, 2 * math.sqrt(steps.events.sum())) / resolution)
    edges = borders[0] + width * np.arange(np.ceil(span / width) + 1)
    histogram = np.array([edges, 1 - steps.survival_at(edges), -np.expm1(law.log_survival(edges))])
    return Fit(p_value, bound, borders[worst], 1 - data[worst], 1 - fitted[worst], tail_share, histogram)
