"""Estimating a risk from nested runs: replications within instances."""

import dataclasses
import math
import numbers
from collections.abc import Mapping
from typing import TypeVar

import jax
import numpy as np
from jaxtyping import Float

from suq_jax.core.errors import SuqError
from suq_jax.optimization.ambiguity import worst_case_mean
from suq_jax.optimization.problems import pick
from suq_jax.optimization.risks import Mean, Risk, check_risk
from suq_jax.submodels.numerics import backend

RESAMPLES = 200
"""For a standard error."""
MOST_BLOCKS = 64
"""Of replications, from whose spread the noise is resampled."""

ArrayT = TypeVar("ArrayT", np.ndarray, jax.Array)


@dataclasses.dataclass(frozen=True)
class Constraint:
    """The `risk`, over instances, of the mean of `kpi` must be at most `limit`."""

    kpi: str
    limit: float
    risk: Risk = dataclasses.field(default_factory=Mean)

    def __post_init__(self) -> None:
        check_risk(self.risk)
        if not isinstance(self.kpi, str):
            raise SuqError(f"A constraint's `kpi` must be a KPI's name, not {self.kpi!r}.")
        if not isinstance(self.limit, numbers.Real) or not math.isfinite(self.limit):
            raise SuqError(f"A constraint's `limit` must be a finite number, not {self.limit!r}.")


@dataclasses.dataclass(frozen=True)
class Goals:
    """The objective, then the constraints."""

    kpi: str | None
    risk: Risk
    constraints: tuple[Constraint, ...]
    radius: float

    @property
    def limits(self) -> Float[np.ndarray, " constraints"]:
        return np.array([constraint.limit for constraint in self.constraints], float)

    @property
    def risks(self) -> list[Risk]:
        return [self.risk, *(constraint.risk for constraint in self.constraints)]

    @property
    def labels(self) -> list[str]:
        return ["value", *(f"{constraint.risk} of {constraint.kpi}" for constraint in self.constraints)]

    def select(self, outputs: Mapping[str, ArrayT]) -> list[ArrayT]:
        return [pick(outputs, kpi) for kpi in (self.kpi, *(constraint.kpi for constraint in self.constraints))]

    def inner(self, runs: Float[ArrayT, "... replications"]) -> Float[ArrayT, "..."]:
        """An instance's cost from its replications, along the last axis."""
        if not self.radius:
            return runs.mean(axis=-1)
        return backend.namespace(runs).asarray(worst_case_mean(runs, self.radius))

    def summarise(self, runs: Float[ArrayT, "... replications"]) -> Float[ArrayT, "... 3"]:
        """`inner` of all the replications and of each half, along a new last axis."""
        xp = backend.namespace(runs)
        halves = self.inner(runs.reshape(*runs.shape[:-1], 2, -1))
        whole = self.inner(runs) if self.radius else halves.mean(axis=-1)
        return xp.concatenate([whole[..., None], halves], axis=-1)

    def values(self, summaries: Float[ArrayT, "goals ... instances 3"]) -> Float[ArrayT, "goals ..."]:
        """The risks, from each goal's summaries.

        Noise biases a risk by about c / replications, and so twice as much in each half, which gives c away. For
        MeanVariance the corrected variance is exactly the covariance of the two halves.
        """
        xp = backend.namespace(summaries)
        each = xp.stack([risk(summary.swapaxes(-1, -2)) for risk, summary in zip(self.risks, summaries, strict=True)])
        return each[..., 0] + (each[..., 0] - each[..., 1:].mean(axis=-1))


@dataclasses.dataclass(frozen=True)
class Measured:
    """The goals at some decisions, which share instances, random numbers and resamples."""

    values: Float[np.ndarray, "goals decisions"]
    resampled: Float[np.ndarray, "goals decisions resamples"]

    @property
    def errors(self) -> Float[np.ndarray, "goals decisions"]:
        return _spread(self.resampled)

    def gaps(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """How far each decision's objective lies above that of one of them, and the standard error of that."""
        return self.values[0] - self.values[0, index], _spread(self.resampled[0] - self.resampled[0, index])


def measure(goals: Goals, outputs: Mapping[str, np.ndarray], rng: np.random.Generator, *, whole_set: bool) -> Measured:
    """From outputs of shape (decisions, instances, replications).

    Instances are resampled, unless they are the `whole_set` that the risk is about: then only the noise is.
    """
    runs = np.stack(goals.select(outputs)).astype(float)
    with jax.enable_x64(True):
        summaries = goals.summarise(runs)
        count = runs.shape[2]
        half = runs.shape[3] // 2
        if whole_set:
            size = -(-half // (MOST_BLOCKS // 2))
            halves = runs.reshape(*runs.shape[:3], 2, half)[..., : half // size * size]
            blocks = goals.inner(halves.reshape(*runs.shape[:3], 2, -1, size))
            deviations = blocks - blocks.mean(axis=(-1, -2), keepdims=True)
            deviations *= (size / half / (blocks.shape[-1] - 0.5)) ** 0.5

    def resample() -> np.ndarray:
        if not whole_set:
            return summaries[:, :, rng.integers(count, size=count)]
        noise = (deviations * rng.standard_normal(deviations.shape[2:])).sum(axis=-1)
        return summaries + np.concatenate([noise.mean(axis=-1, keepdims=True), noise], axis=-1)

    return Measured(goals.values(summaries), np.stack([goals.values(resample()) for _ in range(RESAMPLES)], axis=-1))


def _spread(resampled: np.ndarray) -> np.ndarray:
    return (resampled - resampled[..., :1]).std(axis=-1, ddof=1)
