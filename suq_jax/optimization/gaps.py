"""The gaps between alternatives that ran on the same instances and random numbers."""

import dataclasses
from collections.abc import Callable, Sequence
from typing import Self

import numpy as np
import pandas as pd
import scipy.special
from jaxtyping import Float, Int

from suq_jax.analysis.columns import adder, quotient
from suq_jax.analysis.derived.derivation import Derivation
from suq_jax.analysis.result import Result
from suq_jax.analysis.runs import Runs
from suq_jax.analysis.simultaneous import level_of_each
from suq_jax.optimization.regret import value_of_data
from suq_jax.results.encoding import Stored

NEGLIGIBLE_VARIANCE = 1e-12
"""Beside the largest, this is rounding error."""
NOISE_DRAWS = 64

ByAlternative = Float[np.ndarray, " alternatives"]


@dataclasses.dataclass(frozen=True)
class Alternatives:
    """Some KPIs of a Result whose states are the alternatives, each with so many `states` of its own in turn."""

    result: Result
    kpis: tuple[str, ...]
    states: int | None

    def averaged(self) -> Self:
        """Over each alternative's states."""
        derivations = {kpi: each for kpi, each in self.result._derivations.items() if kpi in self.kpis}
        if not self.states:
            return self
        result = self._mapped(lambda values: values.mean(axis=1, dtype=float), derivations, has_states=True)
        return type(self)(result, self.kpis, None)

    def gaps(self, first: Sequence[int] | np.ndarray, second: int) -> Result:
        """With a state for each of the `first`. The alternatives must have no states of their own."""
        return self._differences(lambda values: values[first, 0].astype(float) - values[second], has_states=True)

    def difference(self, first: int, second: int) -> Result:
        return self._differences(lambda values: values[first].astype(float) - values[second], bool(self.states))

    def step(self, kpi: str) -> int:
        """That of a count's quantile, and otherwise zero."""
        return self.result._derivations[kpi].step if kpi in self.result._derivations else 0

    def _differences(self, subtract: Callable[[np.ndarray], np.ndarray], has_states: bool) -> Result:
        details = {kpi: Derivation("the difference", step=self.step(kpi), is_difference=True) for kpi in self.kpis}
        return self._mapped(subtract, details, has_states=has_states)

    def _mapped(
        self, change: Callable[[np.ndarray], np.ndarray], derivations: dict[str, Derivation], *, has_states: bool
    ) -> Result:
        """`change` is given outputs of shape (alternatives, states, runs, ...)."""

        def changed(runs: Runs) -> Runs:
            chosen = {kpi: runs.outputs[kpi] for kpi in self.kpis}
            outputs = {kpi: change(each.reshape(-1, self.states or 1, *each.shape[1:])) for kpi, each in chosen.items()}
            return dataclasses.replace(runs, design=runs.design[:1], outputs=outputs)

        return self.result._with_runs(changed, has_states=has_states, derivations=derivations)


@dataclasses.dataclass(frozen=True, eq=False)
class Verdict(Stored, stored_as="Verdict"):
    """On one KPI."""

    estimates: ByAlternative
    low: Float[np.ndarray, "alternatives alternatives"]
    """The simultaneous lower bounds on row minus column."""
    probabilities: ByAlternative
    probability_errors: ByAlternative
    rival_weights: Float[np.ndarray, " rivals"]
    expected_regret: float
    value_of_data: pd.DataFrame | None

    @property
    def best(self) -> int:
        return _best(self.estimates, self.probabilities)

    @property
    def rivals(self) -> Int[np.ndarray, " rivals"]:
        return np.delete(np.arange(len(self.estimates)), self.best)

    def columns(self) -> dict[str, np.ndarray]:
        return {
            "estimate": self.estimates,
            "probability_best": self.probabilities,
            "probability_error": self.probability_errors,
            "gap": self.estimates - self.estimates[self.best],
            "low": self.low[:, self.best],
            "high": 0 - self.low[self.best],
            "could_be_best": (self.low <= 0).all(axis=1),
        }

    def differences(self, labels: pd.Index) -> pd.DataFrame:
        first, second = np.triu_indices(len(labels), 1)
        estimates = self.estimates[first] - self.estimates[second]
        return pd.DataFrame(
            {"estimate": estimates, "low": self.low[first, second], "high": -self.low[second, first]},
            index=pd.MultiIndex.from_arrays([labels[first], labels[second]], names=["first", "second"]),
        )


def judge(by_state: Alternatives, level: float) -> Verdict:
    """The alternatives have one KPI."""
    alternatives = by_state.averaged()
    result = alternatives.result
    (kpi,) = alternatives.kpis
    design = result._runs
    count = design.states
    runs = design.outputs[kpi].astype(float).reshape(count, len(design.counts), -1)

    # A gap is estimated from its own runs, since the candidates' corrections for bias need not cancel.
    own_estimates = result.interval(kpi=kpi).estimate
    reference = int(np.argmin(own_estimates))
    to_reference = alternatives.gaps(np.arange(count), reference)._main[kpi]
    estimates = own_estimates[reference] + to_reference.spread.estimate
    if step := alternatives.step(kpi):  # Each state's own is rounded.
        estimates = np.reshape(by_state.result.interval(kpi=kpi).estimate, (count, -1)).mean(axis=1)

    means, noise = _denoised(runs, reference)
    # The refits lie as far beyond the plug-in estimate as that lies beyond the truth.
    means -= 2 * to_reference.spread.bias[:, None]
    centre_noise = noise / len(result._parts[to_reference.centre_part].counts)
    factor = _square_root(np.cov(means) + centre_noise)
    first, second = np.triu_indices(count, 1)
    each = level_of_each((factor[first] - factor[second]).T, level)
    low = np.zeros((count, count))
    rounding = step * (1 - 1 / (by_state.states or 1))  # A mean of whole numbers can lie between them.
    for column in range(1, count):  # One at a time, which keeps the differences as small as the runs.
        interval = alternatives.gaps(np.arange(column), column).interval(each)
        low[:column, column] = interval.low - rounding
        low[column, :column] = -interval.high - rounding

    # These draws serve numerical integration, so they are fixed.
    rng = np.random.default_rng(0)
    shifts = _square_root(noise / runs.shape[1]) @ rng.standard_normal((count, NOISE_DRAWS))
    wins = _wins(means)
    best = _best(estimates, wins.mean(axis=1))
    from_noise = np.var([_wins(means + shift[:, None]).mean(axis=1) for shift in shifts.T], axis=0)
    rivals = np.arange(count) != best
    gaps = runs.mean(axis=2) - runs[best].mean(axis=1)
    has_stacks = result.settings["stacks"] > 1
    return Verdict(
        estimates=estimates,
        low=np.minimum(low, estimates[:, None] - estimates),
        probabilities=wins.mean(axis=1),
        probability_errors=np.sqrt(_variance_from_instances(wins, design.design[0]) + from_noise),
        rival_weights=_rival_weights(means[rivals] - means[best]),
        expected_regret=float((means[best] - means.min(axis=0)).mean()),
        value_of_data=value_of_data(gaps, means.mean(axis=1), design.sources, design.design[0], rng)
        if has_stacks
        else None,
    )


def _best(estimates: ByAlternative, probabilities: ByAlternative) -> int:
    """The quantiles of counts often tie."""
    return int(np.lexsort([-probabilities, estimates])[0])


def _denoised(runs: np.ndarray, reference: int) -> tuple[np.ndarray, np.ndarray]:
    """Each configuration's gaps to one candidate, shrunk until they vary only as the submodels make them.

    Noise would otherwise hand every candidate some wins. That of the grand mean stays in. Also returns the
    noise's covariance in one configuration.
    """
    gaps = runs - runs[reference]
    means = gaps.mean(axis=2)
    _, configurations, replications = gaps.shape
    within = (gaps - means[..., None]).reshape(len(gaps), -1)
    noise = within @ within.T / (configurations * replications * (replications - 1))
    deviations = means - means.mean(axis=1, keepdims=True)
    sizes, axes = np.linalg.eigh(np.cov(means))
    kept = sizes > NEGLIGIBLE_VARIANCE * sizes.max()
    whiten = axes[:, kept] / sizes[kept] ** 0.5
    restore = axes[:, kept] * sizes[kept] ** 0.5
    noise_shares, turn = np.linalg.eigh(whiten.T @ noise @ whiten)
    factors = np.sqrt(np.maximum(1 - noise_shares, 0) + np.maximum(noise_shares, 0) / configurations)
    shrunk = means - deviations + (restore @ turn * factors) @ (whiten @ turn).T @ deviations
    # Rounding must not break the tie between candidates that gave the very same outputs.
    _, first, copies = np.unique(means, axis=0, return_index=True, return_inverse=True)
    return shrunk[first[copies.ravel()]], noise


def _square_root(covariance: np.ndarray) -> np.ndarray:
    sizes, axes = np.linalg.eigh(covariance)
    return axes * np.sqrt(np.maximum(sizes, 0))


def _wins(means: Float[np.ndarray, "alternatives configurations"]) -> Float[np.ndarray, "alternatives configurations"]:
    """Equals share a win."""
    is_best = means == means.min(axis=0)
    return is_best / is_best.sum(axis=0)


def _variance_from_instances(wins: np.ndarray, design: Int[np.ndarray, "configurations sources"]) -> ByAlternative:
    """Of the share of wins. Configurations with an instance in common are a cluster, for each source."""
    if not design.shape[1]:
        return np.zeros(len(wins))
    shares = wins.mean(axis=1)
    parts = (wins.T - shares) / len(design)
    alone = (parts**2).sum(axis=0)
    clustered = sum(((adder(instances) @ parts) ** 2).sum(axis=0) - alone for instances in design.T)
    # A share of none or all is not certain either, so the binomial error is taken with half a win and loss added.
    fewest = min(len(np.unique(instances)) for instances in design.T)
    worth = quotient(shares * (1 - shares), alone + np.maximum(clustered, 0), fewest)
    moderated = (shares * worth + 0.5) / (worth + 1)
    is_tied_throughout = (shares % 1 > 0) & (np.ptp(wins, axis=1) == 0)
    return np.where(is_tied_throughout, 0.0, moderated * (1 - moderated) / worth)


def _rival_weights(gaps: np.ndarray) -> np.ndarray:
    """In proportion to each rival's probability, as a normal variable, of a negative gap."""
    scores = quotient(gaps.mean(axis=1), gaps.std(axis=1), 1e6)
    return scipy.special.softmax(scipy.special.log_ndtr(-scores))
