"""What a procedure that selects among candidates returns."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd

from suq_jax.analysis.formatting import format_alike
from suq_jax.core.display import Displayed
from suq_jax.core.errors import warn
from suq_jax.core.failures import require
from suq_jax.core.pytree import pytree, static, take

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
class Selection(Displayed):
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
        """A row for each candidate."""
        columns = {"mean": self.means, "replications": self.replications, "survived": self.survivors}
        return pd.DataFrame(jax.device_get(columns))[list(columns)].rename_axis("candidate")

    def __str__(self) -> str:
        if isinstance(self.index, jax.core.Tracer) or np.ndim(self.index):
            return f"{self.method}: selections of shape {np.shape(self.index)}"
        return (
            f"{self.method} chose candidate {self.index}: {describe_decision(self.decision)}\n"
            f"Value {describe_value(self.value, self.error)}, after {self.stages} stages.\n"
            f"{_EXPLANATIONS[int(self.status)]}\n\n{self.table.to_string(float_format='{:.5g}'.format)}"
        )


def describe_decision(decision: Any) -> str:
    def rounded(leaf: Any) -> Any:
        leaf = np.asarray(leaf)
        return (np.char.mod("%.5g", leaf).astype(float) if leaf.dtype.kind == "f" else leaf).tolist()

    return str(jax.tree.map(rounded, decision))


def describe_value(value: Any, error: Any) -> str:
    texts = format_alike(float(value), float(error), spread=10 * float(error))
    return f"{texts[0]} (standard error {texts[1]}, from fresh runs)"


def candidate_at(candidates: Any, index: jax.Array) -> Any:
    return take(jax.tree.map(jnp.asarray, candidates), index)


def checked(selection: Selection, message: str, cap: str) -> Selection:
    """Fail if an output was not finite; outside traced code, also warn of a run that hit its cap."""
    selection = require((selection.status != FAILED) & (abs(selection.value) < np.inf), message, selection)
    if not isinstance(selection.status, jax.core.Tracer) and selection.status == CAP:
        warn(f"{selection.method} reached `{cap}` undecided, so its choice has no guarantee. Raise that, or `delta`.")
    return selection
