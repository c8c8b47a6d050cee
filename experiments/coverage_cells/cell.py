"""One cell of the coverage suite: a way to draw data and their truth, and the standard that its intervals must meet."""

import dataclasses
from collections.abc import Callable
from typing import Any, Literal, TypeAlias

import numpy as np

import suq_jax as suq

Standard: TypeAlias = Literal["exact", "few instances", "other"]
MANY = 1000
FEW = 200
"""Macro-replications, where a fit is quick and where it is slow."""


@dataclasses.dataclass(frozen=True)
class Outcome:
    """Of one macro-replication. With states, each is a mean over them."""

    too_low: float
    too_high: float
    width: float
    published_covers: float = np.nan
    published_width: float = np.nan

    @classmethod
    def of(cls, ours: suq.Interval, published: suq.Interval, truth: Any) -> "Outcome":
        published_covers = (published.low <= truth) & (truth <= published.high)
        figures = (ours.high < truth, ours.low > truth, ours.width, published_covers, published.width)
        return cls(*(float(np.mean(figure)) for figure in figures))


@dataclasses.dataclass(frozen=True)
class Cell:
    name: str
    sources: str
    standard: Standard
    trial: Callable[[np.random.Generator], Outcome]
    trials: int = MANY


def new_key(rng: np.random.Generator) -> int:
    return int(rng.integers(2**32))


def study(
    simulator: Any, world: Callable[[np.random.Generator], tuple[Any, Any]], statistic: Any = None, **options: Any
) -> Callable:
    """A trial in which `world` gives the submodels and the KPI's true mean, or its true `statistic`."""

    def trial(rng: np.random.Generator) -> Outcome:
        submodels, truth = world(rng)
        result = suq.quantify(simulator, submodels, key=new_key(rng), progress=False, **options)
        result = result if statistic is None else result.derive(statistic=statistic)
        return Outcome.of(result.interval(), result.interval(method="quantile"), truth)

    return trial
