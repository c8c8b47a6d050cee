"""The outcome of a study, and the questions that can be put to it."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from suq_jax.analysis import frames, storage
from suq_jax.analysis.attribution import AGGREGATES, ATTRIBUTION_METHODS, attribution_table, state_weights
from suq_jax.analysis.bias import BIAS_METHODS, calibrated_bias
from suq_jax.analysis.cautions import cautions
from suq_jax.analysis.estimates import Estimates
from suq_jax.analysis.intervals import (
    INTERVAL_METHODS,
    Interval,
    calibrated_interval,
    conventional_interval,
    quantile_interval,
)
from suq_jax.analysis.monte_carlo import MonteCarloError, monte_carlo_error
from suq_jax.analysis.planning import Plan, make_plan
from suq_jax.analysis.runs import Runs
from suq_jax.analysis.summary import describe, headline_table
from suq_jax.core.errors import (
    SuqError,
    check_choice,
    check_count,
    check_probability,
    choose_kpi,
    warn,
)
from suq_jax.core.keys import KeyLike, as_key, numpy_generator
from suq_jax.core.types import Data, FitPlot
from suq_jax.report.document.layout import Page
from suq_jax.report.document.markup import Content
from suq_jax.report.findings import study_overview
from suq_jax.results.base import BaseResult, keeps_warnings

if TYPE_CHECKING:
    from matplotlib.axes import Axes

STATES_CHECKED = 8
KPIS_CHECKED = 32
"""For cautions, when a study ends. The others are checked when their intervals are asked for."""


class Result(BaseResult, stored_as="Result"):
    """The runs of a design. Get one from `quantify`, `analyze` or `load`.

    Attributes:
        kpis: The names of the outputs. A simulator's single number is called "output".
        states: How many states were run, or None for a study without states.
        diagnostics: Figures such as out-of-bag accuracy or R-hat, by submodel.
        settings: The key and the sizes of the study.
        warnings: Those issued while the study ran, and since then about its intervals.
    """

    kpis: tuple[str, ...]
    states: int | None
    diagnostics: dict[str, Mapping[str, float]]
    settings: dict[str, Any]
    warnings: tuple[str, ...]

    def __init__(
        self,
        parts: Mapping[str, Runs],
        *,
        has_states: bool = False,
        are_differences: bool = False,
        diagnostics: Mapping[str, Mapping[str, float]] | None = None,
        settings: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
        fit_plots: Mapping[str, Sequence[FitPlot]] | None = None,
    ) -> None:
        runs = self._runs = parts["design"]
        self._parts = dict(parts)
        self._are_differences = are_differences
        self._main = {kpi: Estimates(parts, kpi, are_differences) for kpi in runs.outputs}
        self._split = self._main
        if "split" in parts:
            self._split = {kpi: Estimates({**parts, "design": parts["split"]}, kpi) for kpi in runs.outputs}
        self._cautioned: set[str] = set()
        self.kpis = tuple(runs.outputs)
        self.states = runs.states if has_states else None
        self.diagnostics = dict(diagnostics or {})
        self.settings = dict(settings or {})
        self.warnings = tuple(warnings)
        self._fit_plots = dict(fit_plots or {})

    def interval(self, level: float = 0.9, *, method: str = "calibrated", kpi: str | None = None) -> Interval:
        """An interval for the KPI's mean under the true submodels.

        "calibrated" takes the simulation noise out of the spread between configurations. Under posteriors it is the
        posterior interval; under a bootstrap it lies around the point estimates' run, less any clear plug-in bias.
        "quantile" is the published interval, which keeps the noise in. "conventional" takes the point estimates for
        the truth.
        """
        level = check_probability("level", level)
        estimates = self._main[choose_kpi(kpi, self.kpis)]
        if check_choice("method", method, INTERVAL_METHODS) == "quantile":
            self._warn_if_subsampled()
            rows = [quantile_interval(cells.means, level) for cells in estimates.cells]
        elif method == "conventional":
            rows = [conventional_interval(centre, level) for centre in estimates.plug_in]
        else:
            rows = [calibrated_interval(spread, level) for spread in estimates.spreads]
            self._caution(estimates, range(self._runs.states))
        estimate, low, high = np.array(rows).T if self.states else map(float, rows[0])
        return Interval(estimate, low, high, level, method)

    def monte_carlo_error(self, level: float = 0.9, *, kpi: str | None = None) -> MonteCarloError:
        """How much the calibrated interval's ends and the shares would change under another key."""
        return monte_carlo_error(self._main[choose_kpi(kpi, self.kpis)], check_probability("level", level))

    def attribution(
        self,
        level: float = 0.9,
        *,
        method: str = "components",
        kpi: str | None = None,
        aggregate: str | Sequence[float] | np.ndarray | None = "mean",
        within_groups: bool = False,
        trees: int = 50,
        key: KeyLike = 0,
    ) -> pd.DataFrame:
        """Each source's `variance` and `share`, with bounds `low` and `high` on the share.

        The rows are the submodels, `interaction`, and `noise`, the variance of one configuration's mean.

        Args:
            method: "components" fits crossed random effects. "shapley" gives each interaction to the sources that
                cause it, and so has no row for it; it needs `quantify(..., shapley=True)`. "tree" and "bagged"
                are the published methods, and add their raw `score`. A single tree has no bounds.
            aggregate: How to weigh states: "mean", "tss" (by total sum of squares) or a weight for each. None
                gives every state's own table, indexed by (state, source). "output" attributes the output averaged
                over states, which is what `bias` is about and stays sharp when each state alone is mostly noise.
            within_groups: Rank the members of groups, from `quantify(..., split_groups=True)`. These shares
                ignore the members' dependence.
            trees: How many "bagged" grows.
            key: For the trees' resampling and tie-breaks.
        """
        level = check_probability("level", level)
        kpi = choose_kpi(kpi, self.kpis)
        estimates = (self._split if within_groups else self._main)[kpi]
        ignores_dependence = estimates is not self._main[kpi]
        sources = estimates.runs.sources
        if isinstance(aggregate, str) and check_choice("aggregate", aggregate, AGGREGATES) == "output":
            estimates = _averaged(estimates)
        if within_groups and any(len(source.members) > 1 for source in sources):
            raise SuqError("To see inside a group, run `quantify` with `split_groups=True`.")
        if check_choice("method", method, ATTRIBUTION_METHODS) == "components":
            splits = list(estimates.splits)
        elif method == "shapley":
            if ignores_dependence:
                raise SuqError("Shapley shares are of whole groups, whose members are dependent. Drop `within_groups`.")
            splits = estimates.shapley_splits()
        else:
            count = check_count("trees", trees) if method == "bagged" else None
            splits = estimates.tree_splits(numpy_generator(as_key(key)), count)
        if aggregate is None:
            tables = [attribution_table([split], np.ones(1), sources, level) for split in splits]
            table = pd.concat(dict(enumerate(tables)), names=["state"])
        else:
            table = attribution_table(splits, state_weights(aggregate, estimates.runs.outputs[kpi]), sources, level)
        table.attrs["ignores_dependence"] = ignores_dependence
        return table

    def bias(
        self, observed: Data, level: float = 0.9, *, method: str = "calibrated", kpi: str | None = None
    ) -> Interval:
        """The bias averaged over states, simulated minus observed.

        `observed` holds the real KPI at each state, in time order; a dict or DataFrame by KPI also works.
        "calibrated" counts the noise in those observations. "quantile", as published, does not.
        """
        level = check_probability("level", level)
        kpi = choose_kpi(kpi, self.kpis)
        estimates = self._main[kpi]
        values = _observations(observed, kpi, self._runs.states)
        if check_choice("method", method, BIAS_METHODS) == "quantile":
            self._warn_if_subsampled()
            bounds = quantile_interval(estimates.state_average.cells[0].means - values.mean(), level)
        else:
            bounds = calibrated_bias(estimates, values, level)
        return Interval(float(bounds[0]), float(bounds[1]), float(bounds[2]), level, method)

    @keeps_warnings
    def plan(
        self,
        *,
        kpi: str | None = None,
        level: float = 0.9,
        factors: Sequence[float] = (2, 4, 10),
        costs: Mapping[str, float] | None = None,
        budget: float | None = None,
        observations: Mapping[str, int] | None = None,
        noise_share: float = 0.1,
        aggregate: str = "mean",
    ) -> Plan:
        """What more data for each submodel, or more runs, would do.

        Args:
            factors: The multiples of each submodel's data to predict the interval's width for.
            costs: The price of one observation, for the submodels whose data can be bought.
            budget: What there is to spend on them.
            observations: The data's present size, for submodels that do not know it.
            noise_share: The share that simulation noise should stay under.
            aggregate: With states, plan for their "mean" width, or for the "output" averaged over them.
        """
        estimates = self._main[choose_kpi(kpi, self.kpis)]
        return make_plan(
            _averaged(estimates) if check_choice("aggregate", aggregate, ("mean", "output")) == "output" else estimates,
            level=check_probability("level", level),
            factors=factors,
            costs=costs,
            budget=budget,
            observations=observations or {},
            noise_share=check_probability("noise_share", noise_share),
            stacks=self.settings.get("stacks"),
        )

    def means(self, *, kpi: str | None = None) -> np.ndarray:
        """Each configuration's mean: shape (configurations,), or (states, configurations)."""
        means = np.array([cells.means for cells in self._main[choose_kpi(kpi, self.kpis)].cells])
        return means if self.states else means[0]

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication of the design: its position, its instance of each submodel, and its KPIs.

        Under common random numbers, rows of one state with the same `stream` had the same random numbers.
        """
        return frames.to_frame(self._runs, has_states=bool(self.states))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each KPI, and state: its `estimate` and the ends `low` and `high` of its default interval.

        `leading_source` is the row of `attribution` with the largest `share`. Both are missing if the KPI does not
        vary, or if the design cannot tell the sources apart.
        """
        return headline_table(self)

    def plot(self, *, kpi: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """One KPI, by default the first: its forecasts if there are states, and else its interval and attribution."""
        from suq_jax.report.plots.study import plot_study

        return plot_study(self, self.kpis[0] if kpi is None else kpi, ax)

    def _sentences(self) -> list[str]:
        return describe(self).splitlines()

    def _overview(self) -> Content:
        return study_overview(self)

    def _page(self, **options: Any) -> Page:
        from suq_jax.report.pages.study import study_page

        return study_page(self, **options)

    def _stored_fields(self) -> dict[str, object]:
        details = {"settings": self.settings, "warnings": list(self.warnings), "diagnostics": self.diagnostics}
        return (
            storage.to_fields(self._parts, has_states=bool(self.states))
            | details
            | {"are_differences": self._are_differences, "fit_plots": self._fit_plots}
        )

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        return cls(
            storage.from_fields(fields),
            are_differences=fields.get("are_differences", False),
            has_states=fields["states"] is not None,
            diagnostics=fields["diagnostics"],
            settings=fields["settings"],
            warnings=fields["warnings"],
            fit_plots=fields.get("fit_plots"),
        )

    def _checked(self) -> Self:
        """Warn now of what would make the intervals unreliable."""
        states = np.unique(np.linspace(0, self._runs.states - 1, STATES_CHECKED).astype(int))
        for estimates in list(self._main.values())[:KPIS_CHECKED]:
            self._caution(estimates, states.tolist())
        return self

    def _caution(self, estimates: Estimates, states: Sequence[int]) -> None:
        """Say each thing once, and keep it among the warnings."""
        if estimates.kpi in self._cautioned or self._are_differences:
            return
        for heading, explanation in cautions(estimates, states).items():
            if not any(message.startswith(heading) for message in self.warnings):
                self.warnings += (f"{heading} {explanation}".strip(),)
                warn(self.warnings[-1])
        if len(states) == self._runs.states:
            self._cautioned.add(estimates.kpi)

    def _warn_if_subsampled(self) -> None:
        if names := [source.name for source in self._runs.sources if source.variance_scale < 1]:
            warn(f"Quantiles are not rescaled for the subsampling of {', '.join(names)}, so they lie too far apart.")


def _averaged(estimates: Estimates) -> Estimates:
    if not estimates.runs.states_share_instances:
        raise SuqError('aggregate="output" needs every state to run the same design and submodels.')
    return estimates.state_average


def _observations(observed: Data, kpi: str, states: int) -> np.ndarray:
    if isinstance(observed, Mapping | pd.DataFrame):
        if kpi not in observed:
            raise SuqError(f"`observed` has no {kpi!r}; it has {', '.join(map(repr, observed))}.")
        observed = observed[kpi]
    try:
        values = np.atleast_1d(np.asarray(observed, float))
    except (TypeError, ValueError) as error:
        raise SuqError(f"`observed` must hold numbers: {error}") from None
    if values.shape != (states,):
        raise SuqError(f"`observed` needs one value for each of the {states} states, but has shape {values.shape}.")
    if not np.isfinite(values).all():
        missing = np.flatnonzero(~np.isfinite(values)).tolist()
        raise SuqError(f"`observed` is not finite at states {missing[:10]}. Leave those states out of the study.")
    return values
