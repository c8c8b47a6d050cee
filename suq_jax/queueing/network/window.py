"""The sums and averages over a window of time that a network's KPIs are made of."""

import dataclasses
from types import ModuleType
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from suq_jax.core.errors import SuqError
from suq_jax.queueing.types import Numbers, Times
from suq_jax.queueing.windows import Span, check_window, quantile
from suq_jax.submodels.numerics import backend

Kpi: TypeAlias = Float[Numbers, "..."]
"""One number; or one for each run of a stacked log, or for each of several windows."""
Rows: TypeAlias = Bool[Numbers, "... rows"]


@dataclasses.dataclass(frozen=True)
class Window:
    """Sums over a log's rows between two times. In a run that failed they are NaN."""

    xp: ModuleType
    log: Span
    start: Float[Numbers, "... 1"]
    end: Float[Numbers, "... 1"]
    counts_unfinished: bool

    def holds(self, times: Numbers) -> Rows:
        """The window is open at its end, unless the log ends there too."""
        return (times >= self.start) & (times < self.xp.where(self.end < self.log.end[..., None], self.end, np.inf))

    def count(self, rows: Rows) -> Kpi:
        return self.total(rows, 1.0)

    def total(self, rows: Rows, values: Numbers | float) -> Kpi:
        return self._unless_failed(self.xp.where(rows, values, 0.0).sum(-1))

    def spans(self, rows: Rows, begin: Numbers, finish: Numbers) -> tuple[Numbers, Rows]:
        """The time from `begin` to `finish`, and the `rows` in which it counts."""
        horizon = self.log.end[..., None]
        lengths = self.xp.minimum(finish, horizon) - self.xp.minimum(begin, horizon)
        return lengths, rows if self.counts_unfinished else rows & (finish < np.inf)

    def mean(self, lengths: Numbers, rows: Rows) -> Kpi:
        return self.total(rows, lengths) / self.xp.maximum(self.count(rows), 1)

    def quantile(self, lengths: Numbers, rows: Rows, level: float) -> Kpi:
        return self._unless_failed(quantile(lengths, rows, level))

    def time_spent(self, rows: Rows, begin: Numbers, finish: Numbers) -> Kpi:
        return self.total(rows, self.xp.clip(finish, self.start, self.end) - self.xp.clip(begin, self.start, self.end))

    def mean_number(self, rows: Rows, begin: Numbers, finish: Numbers) -> Kpi:
        return self.share(self.time_spent(rows, begin, finish), (self.end - self.start)[..., 0])

    def number_at(self, rows: Rows, begin: Numbers, finish: Numbers, times: Times) -> Float[Numbers, "... times"]:
        xp = backend.namespace(begin, times)
        moments = xp.asarray(times, float)
        if moments.ndim > 1:
            raise SuqError(f"`times` must be one time or a list of them, not an array of shape {moments.shape}.")
        column = moments.reshape(-1, *[1] * self.log.end.ndim)
        moment = check_window(self.log, column, column, xp)[0]
        numbers = xp.where(xp.isnan(moment[..., 0]), np.nan, (rows & (begin <= moment) & (moment < finish)).sum(-1))
        return xp.moveaxis(numbers, 0, -1).reshape(*self.log.end.shape, *moments.shape)

    def share(self, part: Numbers, whole: Numbers) -> Kpi:
        return part / self.xp.where(whole == 0, np.inf, whole)

    def _unless_failed(self, value: Numbers) -> Kpi:
        return self.xp.where(self.xp.isnan(self.start[..., 0]), np.nan, value)[()]
