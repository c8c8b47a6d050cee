"""What `monitor` returns: the verdict so far, and the path of the evidence."""

import dataclasses
import functools
import math
from collections.abc import Hashable
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from suq_jax import report
from suq_jax.core.formatting import counted, label
from suq_jax.report.document.layout import Page
from suq_jax.report.document.markup import Content
from suq_jax.report.pages import verdicts
from suq_jax.results.base import BaseResult
from suq_jax.validation import wording
from suq_jax.validation.monitoring import bets
from suq_jax.validation.monitoring.state import MonitorState
from suq_jax.validation.presentation import verdict_text
from suq_jax.validation.serial import SerialDependence, serial_dependence

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_LARGEST_LOG = 700
"""Beyond about this, exp(-x) underflows, and a p-value would be exactly zero."""


def log_threshold(state: MonitorState) -> float:
    return math.log(len(state.kpis) / state.alpha)


@dataclasses.dataclass(frozen=True, eq=False)
class Monitoring(BaseResult, stored_as="Monitoring"):
    state: MonitorState
    """Pass it to `monitor_step` to go on, or save it."""
    log_evidence: pd.DataFrame
    """The natural log of each KPI's capital after each of the epochs in this call."""
    transformed: pd.DataFrame
    """The randomized transform of those epochs' observations. Without a baseline, the key affects nothing else."""
    warnings: tuple[str, ...] = ()
    columns: dict[str, list[str]] = dataclasses.field(default_factory=dict)
    """Role -> columns, where a table's columns had to be told apart."""

    @property
    def alarm(self) -> int | None:
        """The index of the first epoch in alarm, or None."""
        return min((int(epoch) for epoch in self.state._ledger.alarm if epoch >= 0), default=None)

    @property
    def rejected(self) -> bool:
        return self.alarm is not None

    @property
    def p_value(self) -> float:
        """The smallest alpha at which the alarm would have been raised by now. Valid whenever it is read."""
        return float(self._p_values.min())

    @property
    def alpha(self) -> float:
        return self.state.alpha

    @property
    def kpis(self) -> tuple[str, ...]:
        return self.state.kpis

    @property
    def epochs(self) -> int:
        return self.state.epochs

    @property
    def missing(self) -> dict[str, int]:
        return dict(zip(self.kpis, self.state._ledger.missing.tolist(), strict=True))

    @property
    def log_threshold(self) -> float:
        """A KPI is in alarm once its `log_evidence` has reached this."""
        return log_threshold(self.state)

    @functools.cached_property
    def serial_dependence(self) -> SerialDependence:
        """Whether the errors in this call's epochs depend on earlier ones, apart from a step where each alarm's error
        began. It is a test for one look, and no part of the alarm."""
        ledger = self.state._ledger
        positions = np.where(ledger.alarm >= 0, ledger.peak_start - (self.epochs - len(self.transformed)), 0)
        return serial_dependence(self.transformed, self.alpha, dict(zip(self.kpis, positions.clip(0), strict=True)))

    @property
    def table(self) -> pd.DataFrame:
        """A row for each KPI. `alarm` is the index of its first epoch in alarm and `since` that of the epoch at
        which its error most probably began. `p_value` is family-wise adjusted."""
        ledger = self.state._ledger
        raised = ledger.alarm >= 0
        standard = "" if self.state.baseline is None else ", relative to the baseline"
        findings = [
            _finding(kpi, bet) + standard if alarm else wording.NOTHING_FOUND
            for kpi, bet, alarm in zip(self.kpis, ledger.peak_bet, raised, strict=True)
        ]
        indices = {"alarm": ledger.alarm, "since": ledger.peak_start}
        return pd.DataFrame(
            {"kpi": self.kpis, "p_value": self._p_values, "rejected": raised}
            | {name: pd.Series(values, dtype="Int64").where(raised) for name, values in indices.items()}
            | {"finding": findings}
        )

    def to_frame(self) -> pd.DataFrame:
        """The same as `table`."""
        return self.table.copy()

    def plot(self, *, ax: "Axes | None" = None) -> "Axes":
        """Each KPI's evidence against the twin, with the threshold and the first alarm."""
        return report.plot_evidence(self, ax=ax)

    def _sentences(self) -> list[str]:
        return [self._verdict(), *wording.dependence(self.serial_dependence, allowed=self.state.dependent)]

    def _verdict(self) -> str:
        baseline = self.state.baseline
        if baseline is not None and self.epochs <= baseline:
            return f"Not watching yet: the baseline has {self.epochs:,} of its {counted(baseline, 'epoch')}."
        if self.alarm is None:
            watched = counted(self.epochs - (baseline or 0), "epoch")
            return f"No alarm in {watched}{' after the baseline' if baseline else ''} (p = {self.p_value:.2g})."
        raised = self.table.query("rejected").sort_values("alarm", kind="stable")
        findings = (f"{row.finding}, since about epoch {self._name(row.since)}" for row in raised.itertuples())
        return f"Alarm at epoch {self._name(self.alarm)}: {wording.sentences(findings)}"

    def label(self, index: int) -> Hashable:
        """The label that the input gave to the epoch with this index, or else the index."""
        position = index - (self.epochs - len(self.log_evidence))
        return self.log_evidence.index[position] if position >= 0 else index

    def __str__(self) -> str:
        table = self.table.drop(columns="rejected")
        for column in ("alarm", "since"):
            table[column] = [self._name(index) for index in table[column]]
        return verdict_text(self.summary, table, self.missing, self.columns)

    def _overview(self) -> Content:
        return [verdicts.verdict(self), verdicts.findings_table(self)]

    def _page(self) -> Page:
        from suq_jax.report.pages.validation import monitoring_page

        return monitoring_page(self)

    def _name(self, index: int) -> str:
        return "-" if pd.isna(index) else label(self.label(index))

    @property
    def _p_values(self) -> np.ndarray:
        return np.minimum(1, len(self.kpis) * np.exp(-np.minimum(self.state._ledger.peak, _LARGEST_LOG)))


def _finding(kpi: str, bet: int) -> str:
    if bets.SHIFTS[bet]:
        return wording.location(kpi, bets.SHIFTS[bet] > 0)
    return wording.spread(kpi, bets.SCALES[bet] > 1)
