"""What a procedure that selects among candidates returns."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from suq_jax import report
from suq_jax.core.errors import warn
from suq_jax.core.failures import require
from suq_jax.core.pytree import pytree, static, take
from suq_jax.report.decisions import describe_decision, describe_value
from suq_jax.report.document.layout import Page
from suq_jax.results.base import BaseResult

if TYPE_CHECKING:
    from matplotlib.axes import Axes

RUNNING, ALONE, INDIFFERENT, CAP, BUDGET, FAILED = range(6)
REASONS = ("running", "one survivor", "within delta", "cap", "budget", "not finite")
_EXPLANATIONS = (
    "The procedure has not finished, so this choice has no guarantee.",
    "Every other candidate was eliminated.",
    "No other survivor can be better by more than `delta`.",
    "The run hit its cap before it could decide, so this choice has no guarantee.",
    "The budget is spent. A fixed budget gives no guarantee.",
    "An output was not finite, so this choice means nothing.",
)
FRESH_REPLICATIONS = 64


@pytree
class Selection(BaseResult, stored_as="Selection"):
    """The chosen candidate. It is a pytree of arrays, so it can leave `jit` and `vmap`."""

    index: Any
    decision: Any
    value: Any
    """The mean of fresh runs, which the choice has not biased."""
    error: Any
    """The standard error of `value`. With streaming data it includes the error of the input estimates."""
    status: Any
    """The code behind `stopped` and `guaranteed`."""
    stages: Any
    means: Any
    """Each candidate's estimate when it was last simulated."""
    replications: Any
    """How many of each candidate's replications the procedure used."""
    survivors: Any
    trace: dict[str, Any]
    """Arrays with a row for each possible stage; those from `stages` on are NaN."""
    method: str = static()

    @property
    def guaranteed(self) -> Any:
        """Whether the procedure ended by its own rule, which is what its probability of error rests on."""
        return (self.status == ALONE) | (self.status == INDIFFERENT)

    @property
    def stopped(self) -> Any:
        """Why: "one survivor", "within delta", "cap", "budget", "running" or "not finite"."""
        return np.array(REASONS)[np.asarray(self.status)].tolist()

    @property
    def table(self) -> pd.DataFrame:
        """A row for each candidate; after `vmap`, for each selection and candidate."""
        columns = {"mean": self.means, "replications": self.replications, "survived": self.survivors}
        table = pd.DataFrame({name: np.ravel(values) for name, values in columns.items()})
        count = np.shape(self.means)[-1]
        if np.ndim(self.index):
            table.index = pd.MultiIndex.from_arrays(divmod(table.index, count), names=["selection", "candidate"])
            return table
        return table.rename_axis("candidate")

    def to_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each candidate's estimate by stage, or its last one if the procedure keeps no trace."""
        has_stages = self.trace and np.all(self.stages)
        return (report.plot_elimination if has_stages else report.plot_candidates)(self, ax=ax)

    @property
    def _is_single(self) -> bool:
        """As a pytree it may also hold a batch, tracers, or whatever was mapped over it."""
        is_concrete = isinstance(self.index, int | np.generic | np.ndarray | jax.Array) and not isinstance(
            self.index, jax.core.Tracer
        )
        return is_concrete and np.ndim(self.index) == 0

    def _sentences(self) -> list[str]:
        if not self._is_single:
            return [f"{self.method}: selections of shape {np.shape(self.index)}"]
        return [
            f"{self.method} chose candidate {self.index}: {describe_decision(self.decision)}",
            f"Value {describe_value(float(self.value), float(self.error))}, after {self.stages} stages.",
            _EXPLANATIONS[int(self.status)],
        ]

    def _printed_table(self) -> pd.DataFrame | None:
        return self.table if self._is_single else None

    def _page(self) -> Page:
        from suq_jax.report.pages.optimization import selection_page

        return selection_page(self)


def candidate_at(candidates: Any, index: jax.Array) -> Any:
    return take(jax.tree.map(jnp.asarray, candidates), index)


def checked(selection: Selection, message: str, cap: str) -> Selection:
    """Fail if an output was not finite; outside traced code, also warn of a run that hit its cap."""
    selection = require((selection.status != FAILED) & (abs(selection.value) < np.inf), message, selection)
    if not isinstance(selection.status, jax.core.Tracer) and selection.status == CAP:
        warn(f"{selection.method} reached `{cap}` undecided, so its choice has no guarantee. Raise that, or `delta`.")
    return selection
