"""From a study's runs to those of its statistics."""

import dataclasses
from collections.abc import Mapping

import numpy as np

from suq_jax.analysis.derived.statistics import Statistic
from suq_jax.analysis.intervals import Bounds
from suq_jax.analysis.runs import Runs
from suq_jax.core.errors import SuqError, check_choice, warn
from suq_jax.results.encoding import Stored


@dataclasses.dataclass(frozen=True)
class Derivation(Stored, stored_as="Derivation"):
    """What a Result must know about a KPI whose runs were computed from others."""

    description: str
    limits: tuple[float, float] = (-np.inf, np.inf)
    step: int = 0
    """For a count's quantile, which is the next multiple of this above the runs' mean."""
    is_difference: bool = False
    """Between scenarios."""

    def rounded(self, bounds: Bounds) -> Bounds:
        if not self.step:
            return bounds
        estimate, low, high = steps = bounds / self.step
        # Two numbers that are rounded up differ by less than one more, or less, than before.
        whole = np.array([np.rint(estimate), np.floor(low), np.ceil(high)]) if self.is_difference else np.ceil(steps)
        return self.step * whole + 0.0  # Not -0.0.


def derive_runs(
    parts: Mapping[str, Runs], centre_part: str, statistics: Mapping[str, Statistic]
) -> tuple[dict[str, Runs], dict[str, Derivation]]:
    design = parts["design"]
    if not statistics:
        raise SuqError("Name at least one statistic, as in `derive(worst=suq.Quantile('loss', 0.99))`.")
    for name, statistic in statistics.items():
        if not isinstance(statistic, Statistic):
            raise SuqError(f"{name!r} must be a Quantile, a TailMean or a Ratio, not {statistic!r}.")
        for kpi in statistic._kpis:
            check_choice("kpi", kpi, design.outputs)
    steps = {name: statistic._step(parts.values()) for name, statistic in statistics.items()}

    def of_statistics(runs: Runs, guide: Runs | None) -> Runs:
        pooled = runs if runs.sources else runs.as_one_configuration
        outputs = {}
        for name, statistic in statistics.items():
            values = statistic._influence(pooled, steps[name], guide)
            outputs[name] = values.reshape(len(values), runs.states, *runs.shape(statistic._kpis[0])).swapaxes(0, 1)
        return runs.with_outputs(outputs)

    # The partial run has too few replications of each instance for guesses of its own.
    derived = {part: of_statistics(runs, design if part == "partial" else None) for part, runs in parts.items()}
    centre = parts[centre_part]
    for name, statistic in statistics.items():
        doubt = statistic._doubt(centre if centre.sources else centre.as_one_configuration)
        if doubt := doubt or statistic._doubt_of_design(design):
            warn(f"The interval for {name!r}, {statistic}, is rough: {doubt}")
    details = {
        name: Derivation(str(statistic), statistic._limits(design), steps[name])
        for name, statistic in statistics.items()
    }
    return derived, details
