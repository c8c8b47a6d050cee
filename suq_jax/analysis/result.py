"""The outcome of a study, and the questions that can be put to it."""

from collections.abc import Callable, Mapping, Sequence
from typing import TYPE_CHECKING, Any, Self

import numpy as np
import pandas as pd

from suq_jax.analysis.attribution import (
    AGGREGATES,
    ATTRIBUTION_METHODS,
    attribution_by_column,
    attribution_table,
    state_weights,
)
from suq_jax.analysis.bias import BIAS_METHODS, calibrated_bias
from suq_jax.analysis.cautions import cautions
from suq_jax.analysis.derived.derivation import Derivation, derive_runs
from suq_jax.analysis.derived.statistics import Statistic
from suq_jax.analysis.estimates import Estimates
from suq_jax.analysis.intervals import (
    INTERVAL_METHODS,
    Interval,
    as_interval,
    calibrated_interval,
    conventional_interval,
    quantile_interval,
)
from suq_jax.analysis.monte_carlo import MonteCarloError, monte_carlo_error
from suq_jax.analysis.planning import Plan, make_plan
from suq_jax.analysis.runs import Runs
from suq_jax.analysis.simultaneous import simultaneous_level
from suq_jax.analysis.summary import describe, headline_table
from suq_jax.analysis.tables import frames, storage
from suq_jax.core.errors import (
    SuqError,
    check_choice,
    check_count,
    check_flag,
    check_probability,
    choose_kpi,
    warn,
)
from suq_jax.core.keys import KeyLike, as_key, numpy_generator
from suq_jax.core.types import Data, FitPlot
from suq_jax.report.document.layout import Page
from suq_jax.report.document.markup import Content
from suq_jax.report.findings import study_overview
from suq_jax.report.observations import complete_observations
from suq_jax.report.wording import element_axes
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
        shapes: The shape of each: () for a number.
        states: How many states were run, or None for a study without states.
        diagnostics: Figures such as out-of-bag accuracy or R-hat, by submodel.
        settings: The key and the sizes of the study.
        warnings: Those issued while the study ran, and since then about its intervals.
    """

    kpis: tuple[str, ...]
    shapes: dict[str, tuple[int, ...]]
    states: int | None
    diagnostics: dict[str, Mapping[str, float]]
    settings: dict[str, Any]
    warnings: tuple[str, ...]

    def __init__(
        self,
        parts: Mapping[str, Runs],
        *,
        has_states: bool = False,
        derivations: Mapping[str, Derivation] | None = None,
        order: Sequence[str] | None = None,
        diagnostics: Mapping[str, Mapping[str, float]] | None = None,
        settings: Mapping[str, Any] | None = None,
        warnings: Sequence[str] = (),
        fit_plots: Mapping[str, Sequence[FitPlot]] | None = None,
    ) -> None:
        runs = self._runs = parts["design"]
        self._parts = dict(parts)
        self._derivations = dict(derivations or {})
        self._order = tuple(order or runs.outputs)
        """The KPIs as the simulator wrote them, for prints and reports."""
        limits = {kpi: derivation.limits for kpi, derivation in self._derivations.items()}
        self._main = {kpi: Estimates(parts, kpi, limits.get(kpi)) for kpi in runs.outputs}
        self._split = self._main
        if "split" in parts:
            self._split = {kpi: Estimates({**parts, "design": parts["split"]}, kpi) for kpi in runs.outputs}
        self._cautioned: set[str] = set()
        self.kpis = tuple(runs.outputs)
        self.shapes = {kpi: runs.shape(kpi) for kpi in runs.outputs}
        self.states = runs.states if has_states else None
        self.diagnostics = dict(diagnostics or {})
        self.settings = dict(settings or {})
        self.warnings = tuple(warnings)
        self._fit_plots = dict(fit_plots or {})

    def interval(
        self, level: float = 0.9, *, method: str = "calibrated", kpi: str | None = None, simultaneous: bool = False
    ) -> Interval:
        """An interval for the KPI's mean under the true submodels.

        Args:
            method: "calibrated" takes the simulation noise out of the spread between configurations. Under posteriors
                it is the posterior interval; under a bootstrap it lies around the point estimates' run, less any
                clear plug-in bias. "quantile" is the published interval, which keeps the noise in. "conventional"
                takes the point estimates for the truth.
            simultaneous: Widen the calibrated intervals until all of them, over elements and states, hold together
                with probability `level`.

        Returns:
            Floats; or arrays with an axis for the states, if there are any, and then the KPI's shape.
        """
        level = check_probability("level", level)
        estimates = self._main[choose_kpi(kpi, self.kpis)]
        check_flag("simultaneous", simultaneous)
        if check_choice("method", method, INTERVAL_METHODS) != "calibrated" and simultaneous:
            raise SuqError('Only method="calibrated" gives simultaneous intervals.')
        if method == "quantile":
            self._warn_if_subsampled()
            bounds = quantile_interval(estimates.means, level)
        elif method == "conventional":
            bounds = estimates.gather(lambda batch: conventional_interval(batch.plug_in, level))
        else:
            bounds = calibrated_interval(
                estimates.spread, simultaneous_level(estimates, level) if simultaneous else level
            )
            self._caution(estimates, range(self._runs.states))
        if derivation := self._derivations.get(estimates.kpi):
            bounds = derivation.rounded(bounds)
        return as_interval(bounds, self._state_axis + estimates.shape, level, method)

    @keeps_warnings
    def derive(self, **statistics: Statistic) -> "Result":
        """A Result whose KPIs are statistics across the replications, in place of their means.

        Args:
            statistics: By name: a `Quantile`, a `TailMean` or a `Ratio` of this result's KPIs.

        Returns:
            A full Result, with `interval`, `attribution`, `plan` and `report`. Its runs are influence values: their
            mean is the statistic, but one alone is no outcome of the simulator.

        >>> import jax, suq_jax as suq
        >>> study = suq.quantify(lambda key, models: jax.random.uniform(key), {}, key=0)
        >>> round(study.derive(high=suq.Quantile("output", 0.9)).interval().estimate, 1)
        0.9
        """
        if self._derivations:
            raise SuqError("These KPIs are derived already. Derive from the study that they came from.")
        parts, derivations = derive_runs(self._parts, self._main[self.kpis[0]].centre_part, statistics)
        return Result(
            parts,
            has_states=bool(self.states),
            derivations=derivations,
            diagnostics=self.diagnostics,
            settings=self.settings,
            warnings=self.warnings,
            fit_plots=self._fit_plots,
        )._checked()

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

        The rows are the submodels, `interaction`, and `noise`, the variance of one configuration's mean. For an
        array KPI they divide the variance of all its elements together.

        Args:
            method: "components" fits crossed random effects. "shapley" gives each interaction to the sources that
                cause it, and so has no row for it; it needs `quantify(..., shapley=True)`. "tree" and "bagged"
                are the published methods, and add their raw `score`. A single tree has no bounds.
            aggregate: How to weigh states: "mean", "tss" (by total sum of squares) or a weight for each. None
                gives every state's and element's own table, indexed by (state, source), (element, source) or
                (state, element, source). "output" attributes the output averaged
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
            split = estimates.split
        elif method == "shapley":
            if ignores_dependence:
                raise SuqError("Shapley shares are of whole groups, whose members are dependent. Drop `within_groups`.")
            split = estimates.shapley_split()
        else:
            count = check_count("trees", trees) if method == "bagged" else None
            split = estimates.tree_split(numpy_generator(as_key(key)), count)
        if aggregate is None:
            axes = {"state": estimates.runs.states} if self.states or not estimates.shape else {}
            table = attribution_by_column(split, axes | element_axes(estimates.shape), sources, level)
        else:
            table = attribution_table(split, state_weights(aggregate, estimates.runs.outputs[kpi]), sources, level)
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
        if kpi in self._derivations:
            raise SuqError(f"{kpi!r} is derived from many runs, so an observation cannot be set beside it.")
        estimates = self._main[kpi]
        values = complete_observations(self, observed, kpi)
        if check_choice("method", method, BIAS_METHODS) == "quantile":
            self._warn_if_subsampled()
            bounds = quantile_interval(estimates.state_average.means - values.mean(axis=0).ravel(), level)
        else:
            elements = np.ndindex(estimates.shape)
            bounds = np.hstack([calibrated_bias(estimates.at_element(at), values[:, *at], level) for at in elements])
        return as_interval(bounds, estimates.shape, level, method)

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
        """Each configuration's mean: shape (configurations,), or (states, configurations); then the KPI's shape."""
        estimates = self._main[choose_kpi(kpi, self.kpis)]
        means = estimates.means.reshape(-1, self._runs.states, *estimates.shape).swapaxes(0, 1).copy()
        return means if self.states else means[0]

    def to_frame(self) -> pd.DataFrame:
        """A row for each replication of the design: its position, its instance of each submodel, and its KPIs.

        Under common random numbers, rows of one state with the same `stream` had the same random numbers. An
        array KPI has a column for each element, such as `queue[3]`.
        """
        return frames.to_frame(self._runs, has_states=bool(self.states))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each KPI, state and element: its `estimate` and the ends `low` and `high` of its default interval.

        `leading_source` is the row of `attribution` with the largest `share`. Both are missing if the KPI does not
        vary, or if the design cannot tell the sources apart.
        """
        return headline_table(self)

    def plot(self, *, kpi: str | None = None, ax: "Axes | None" = None) -> "Axes":
        """One KPI, by default the first: its band, its forecasts, or else its interval and attribution."""
        from suq_jax.report.plots.overview import plot_study

        return plot_study(self, choose_kpi(self._order[0] if kpi is None else kpi, self.kpis), ax)

    def _statistic(self, kpi: str | None) -> str:
        """What a KPI's interval is for, in a word."""
        derivation = self._derivations.get(choose_kpi(kpi, self.kpis))
        return "mean" if derivation is None else "difference" if derivation.is_difference else "statistic"

    @property
    def _state_axis(self) -> tuple[int, ...]:
        return (self.states,) if self.states else ()

    def _with_runs(
        self, change: Callable[[Runs], Runs], *, has_states: bool, derivations: Mapping[str, Derivation]
    ) -> "Result":
        """The same study with other outputs."""
        parts = {part: change(runs) for part, runs in self._parts.items()}
        return Result(
            parts,
            has_states=has_states,
            derivations=derivations,
            order=[kpi for kpi in self._order if kpi in parts["design"].outputs],
            diagnostics=self.diagnostics,
            settings=self.settings,
            fit_plots=self._fit_plots,
        )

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
            | {"derivations": self._derivations, "order": self._order, "fit_plots": self._fit_plots}
        )

    @classmethod
    def _from_stored(cls, fields: dict[str, Any]) -> Self:
        return cls(
            storage.from_fields(fields),
            derivations=fields.get("derivations"),
            order=fields.get("order"),
            has_states=fields["states"] is not None,
            diagnostics=fields["diagnostics"],
            settings=fields["settings"],
            warnings=fields["warnings"],
            fit_plots=fields.get("fit_plots"),
        )

    def _checked(self) -> Self:
        """Warn now of what would make the intervals unreliable."""
        few = np.linspace(0, self._runs.states - 1, STATES_CHECKED).astype(int)
        for estimates in list(self._main.values())[:KPIS_CHECKED]:
            if self._runs.states > 3 * STATES_CHECKED:
                self._caution(estimates.at_states(few), few.tolist())
            else:
                self._caution(estimates, range(self._runs.states))
        return self

    def _caution(self, estimates: Estimates, states: Sequence[int]) -> None:
        """Say each thing once, and keep it among the warnings."""
        is_difference = estimates.kpi in self._derivations and self._derivations[estimates.kpi].is_difference
        if estimates.kpi in self._cautioned or is_difference:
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
