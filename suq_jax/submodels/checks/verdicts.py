"""Running the checks on a fitted submodel, and warning where a fault is both beyond chance and large."""

import dataclasses

import jax
import numpy as np
from jaxtyping import Int

from suq_jax.core.errors import warn
from suq_jax.core.types import FitPlot, Stacked
from suq_jax.submodels.checks.columns import Column
from suq_jax.submodels.checks.fit import TAIL, Fit, goodness_of_fit
from suq_jax.submodels.checks.independence import cluster_inflation, serial_dependence
from suq_jax.submodels.sources import named

BEYOND_CHANCE = 5e-4
"""The p-value of a warning. A study has many inputs, and is run many times."""
LARGE_DISTANCE = 0.05
"""Between the two distribution functions."""
HEAVY_TAIL = 2.0
"""How many times its due share of the data lies in the law's far tail."""
LARGE_INFLATION = 1.5
"""Of the variance. It takes a 90% interval down to 82%."""
_TO_SILENCE = "If that is intended, pass `check=False`."


@dataclasses.dataclass
class Checked:
    diagnostics: dict[str, float] = dataclasses.field(default_factory=dict)
    plots: tuple[FitPlot, ...] = ()


def check_columns(
    columns: list[Column],
    *,
    one_by_one: bool,
    has_prior: bool = False,
    clusters: Int[np.ndarray, " rows"] | None = None,
) -> Checked:
    """`one_by_one` says whether the submodel takes its rows for independent. A prior may hold a law off its data."""
    checked = Checked()
    for column in columns:
        suffix = f"_{column.label}" if column.label else ""
        subject = f"column {column.label} of {column.subject}" if column.label else column.subject
        dependence = None if clusters is not None else serial_dependence(column)
        inflation = dependence.inflation if dependence else 1.0
        if clusters is not None and column.law is not None:
            inflation = cluster_inflation(column, clusters)

        if fit := goodness_of_fit(column, inflation):
            p_value = fit.p_value if has_prior else min(fit.p_value, fit.p_value_of_law)
            checked.diagnostics |= {f"fit_p{suffix}": p_value, f"fit_distance{suffix}": float(fit.distance)}
            checked.plots += ((column.family, subject, fit.histogram),)
            if p_value < BEYOND_CHANCE and (evidence := _misfit(fit)):
                first = "Try" if fit.p_value < BEYOND_CHANCE else "Look for outliers, or try"
                warn(
                    named(
                        f"{column.family} does not fit {subject}: {evidence}. No interval allows for a wrong family. "
                        f"{first} {column.alternatives}. {_TO_SILENCE}"
                    )
                )
        if dependence and one_by_one:
            checked.diagnostics[f"independence_p{suffix}"] = float(dependence.p_value)
            if dependence.p_value < BEYOND_CHANCE and inflation >= LARGE_INFLATION:
                warn(
                    named(
                        f"The rows of {subject} are not independent: near ones are alike, so a mean varies about "
                        f"{inflation:.1f} times as much in variance as the interval assumes. For rows in time order, "
                        "use Bootstrap with `scheme=MovingBlocks()`, or `Clusters(days)`. The simulator's own draws "
                        f"stay independent either way. {_TO_SILENCE}"
                    )
                )
    return checked


def warn_if_all_alike(columns: list[Column], refits: Stacked) -> None:
    """For a bootstrap of counts or classes, where this happens by chance, as when no part has failed yet."""
    for column in columns:
        is_constant = column.is_whole and len(column.steps.values) == 1
        if is_constant and all((leaf == leaf[0]).all() for leaf in jax.tree.leaves(refits)):
            warn(
                named(
                    f"Every one of {column.subject} is {column.values[0]:g}, so all refits are the same and show no "
                    f"uncertainty. Use Posterior, which allows for what has not been seen yet. {_TO_SILENCE}"
                )
            )


def _misfit(fit: Fit) -> str | None:
    """In words, if it is large enough to matter."""
    if fit.distance >= LARGE_DISTANCE:
        return f"{fit.data_share:.0%} of them lie below {fit.value:.4g}, where the law has {fit.law_share:.0%}"
    if fit.tail_share >= HEAVY_TAIL * TAIL:
        return f"{fit.tail_share:.1%} of them lie in the law's top {TAIL:.0%}"
    return None
