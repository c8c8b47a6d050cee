"""Runs as a table with a row for each replication."""

import dataclasses

import numpy as np
import pandas as pd

from suq_jax.analysis.runs import Runs
from suq_jax.report.wording import element_names

ESTIMATE = "estimate"
"""The instance label of a run at the point estimates."""
POSITIONS = ("run", "state", "configuration", "replication", "stream")


@dataclasses.dataclass(frozen=True)
class Columns:
    """Column names. A KPI keeps its own; anything else that would clash gains an underscore."""

    submodels: dict[str, str]
    positions: dict[str, str]

    @classmethod
    def of(cls, runs: Runs) -> "Columns":
        taken = {name for kpi in runs.outputs for name in element_names(kpi, runs.shape(kpi))}

        def claim(name: str) -> str:
            while name in taken:
                name += "_"
            taken.add(name)
            return name

        submodels = {member: claim(member) for source in runs.sources for member in source.members}
        return cls(submodels, {name: claim(name) for name in POSITIONS})


def to_frame(runs: Runs, *, has_states: bool, columns: Columns | None = None) -> pd.DataFrame:
    columns = columns or Columns.of(runs)
    configuration = np.repeat(np.arange(len(runs.counts), dtype=np.int32), runs.counts)
    replication = np.arange(len(configuration)) - (np.cumsum(runs.counts) - runs.counts)[configuration]
    frame = {}
    if has_states:
        frame[columns.positions["state"]] = np.repeat(np.arange(runs.states, dtype=np.int32), len(configuration))
    frame[columns.positions["configuration"]] = np.tile(configuration, runs.states)
    frame[columns.positions["replication"]] = np.tile(replication.astype(np.int32), runs.states)
    if runs.streams is not None:
        frame[columns.positions["stream"]] = np.tile(runs.streams.astype(np.int32), runs.states)
    for index, source in enumerate(runs.sources):
        instances = np.concatenate([runs.design_at(state)[configuration, index] for state in range(runs.states)])
        frame |= {columns.submodels[member]: np.asarray(source.labels)[instances] for member in source.members}
    outputs = [
        pd.DataFrame(values.reshape(runs.states * len(configuration), -1), columns=element_names(kpi, runs.shape(kpi)))
        for kpi, values in runs.outputs.items()
    ]
    return pd.concat([pd.DataFrame(frame), *outputs], axis=1)
