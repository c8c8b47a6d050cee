"""The event log of a run or of a real day: its KPIs, its snapshots, and the data that submodels are fitted to."""

from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, TypeAlias

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int, PyTree, Shaped

from suq_jax.core.errors import SuqError, check_choice, check_count
from suq_jax.core.pytree import pytree, static, take
from suq_jax.queueing.center.kpis import Kpis
from suq_jax.queueing.center.routing import STANDARD_FEATURES, Situation
from suq_jax.queueing.center.snapshot import Snapshot
from suq_jax.queueing.staffing import Roster
from suq_jax.queueing.types import Numbers, Time, Times
from suq_jax.queueing.windows import check_window, on_host, quantile
from suq_jax.submodels.numerics import backend

if TYPE_CHECKING:
    import pandas as pd


Column: TypeAlias = Numbers | Sequence[float]


@pytree
class Contacts:
    """One group's contacts, a row each. In a simulated log, unused rows have an infinite `arrival`."""

    arrival: Float[Numbers, "... contacts"]
    wait: Float[Numbers, "... contacts"]
    """Until service or abandonment. It is an abandoner's patience; a served contact's patience is longer."""
    handle: Float[Numbers, "... contacts"]
    """0 for an abandoner, whose handle time is never seen."""
    served: Bool[Numbers, "... contacts"]
    expert_group: Int[Numbers, "... contacts"]
    """-1 for an abandoner."""
    decision: list[Shaped[Array, "contacts ..."]] | None = None
    """With `record`: whether a freed expert chose it, and the idle counts, queue lengths and head waits then."""


@pytree
class Log:
    """What happened to every contact that was present at `start` or arrived before `end`.

    The logs of several runs, stacked by `jax.vmap`, are a Log with a leading axis.
    """

    groups: tuple[Contacts, ...]
    start: Float[Numbers, "..."]
    end: Float[Numbers, "..."]
    previous_arrivals: Float[Numbers, "... contact_groups"]
    """The last arrival before `start`, from which the first gap runs."""
    roster: Roster | None = None
    skills: tuple[tuple[bool, ...], ...] | None = static(default=None)

    @classmethod
    def from_columns(
        cls,
        *,
        group: Column,
        arrival: Column,
        wait: Column,
        handle: Column,
        served: Column,
        groups: int,
        expert_group: Column | None = None,
    ) -> "Log":
        """The log of one real day, from a row for each contact, in any order. Groups count from 0.

        >>> day = Log.from_columns(
        ...     group=[0, 0], arrival=[1.0, 2.0], wait=[0.0, 3.0], handle=[9.0, 0.0], served=[True, False], groups=2
        ... )
        >>> day.kpis().mean_wait
        array([1.5, 0. ])
        """
        teams = np.zeros(np.shape(group)) if expert_group is None else expert_group
        columns = [np.asarray(column, np.float64) for column in (group, arrival, wait, handle, served, teams)]
        if any(column.ndim != 1 or len(column) != len(columns[0]) for column in columns):
            raise SuqError(f"A log's columns need one length, but have shapes {[c.shape for c in columns]}.")
        group, arrival, wait, handle, served, teams = columns
        handle = np.where(served == 1, handle, 0)
        teams = np.where(served == 1, teams, -1)
        for holds, problem in [
            (np.isin(group, range(check_count("groups", groups))), f"`group` is not one of 0 to {groups - 1}"),
            (np.isin(served, (0, 1)), "`served` is neither true nor false"),
            (np.isfinite(arrival + wait + handle), "a time is not finite"),
            ((wait >= 0) & (handle >= 0), "`wait` or `handle` is negative"),
            ((served == 0) | ((teams >= 0) & (teams == np.round(teams))), "`expert_group` is not an index"),
        ]:
            if not holds.all():
                raise SuqError(f"In {(~holds).sum()} of the log's rows, {problem}.")
        table = Contacts(arrival, wait, handle, served == 1, teams.astype(np.int32))
        order = np.argsort(arrival, kind="stable")
        by_group = tuple(take(table, order[group[order] == index]) for index in range(groups))
        always = np.array([-np.inf, np.inf])
        return cls(by_group, always[0], always[1], np.full(groups, -np.inf))

    def kpis(self, start: Times | None = None, end: Times | None = None, *, answer_within: Time | None = None) -> Kpis:
        """The KPIs of the contacts that arrived in [`start`, `end`), by default the whole run.

        Arrays of starts and ends give a row for each window.
        """
        xp = backend.namespace(self, start, end, answer_within)
        start, end = check_window(self, start, end, xp)

        def totals(contacts: Contacts) -> Kpis:
            counted = (contacts.arrival >= start) & (contacts.arrival < end)
            in_time = None if answer_within is None else contacts.served & (contacts.wait <= answer_within)
            each = (1.0, ~contacts.served, contacts.wait, in_time)
            return Kpis(*jax.tree.map(lambda values: xp.where(counted, values, 0.0).sum(-1), each))

        # A run that failed under the user's own transformation has NaN times. It must not pass for an empty one.
        failed = xp.isnan(start) | xp.isnan(end)
        return jax.tree.map(
            lambda *by_group: xp.where(failed, xp.nan, xp.stack(by_group, -1)), *map(totals, self.groups)
        )

    def wait_quantile(
        self, level: float, start: Times | None = None, end: Times | None = None, *, pooled: bool = False
    ) -> Float[Numbers, "... groups"]:
        """A quantile of the waits of the contacts that arrived in [`start`, `end`), abandoners included.

        Args:
            level: From 0 to 1. Between two waits the quantile is interpolated, as by `numpy.quantile`.
            pooled: Give one value for all contact groups together, in place of one for each.

        Returns:
            The quantile, or 0 where nobody arrived. Arrays of starts and ends give a row for each window.

        >>> day = Log.from_columns(
        ...     group=[0, 0], arrival=[1.0, 2.0], wait=[0.0, 3.0], handle=[9.0, 0.0], served=[True, False], groups=2
        ... )
        >>> day.wait_quantile(0.75)
        array([2.25, 0.  ])
        """
        xp = backend.namespace(self, start, end)
        start, end = check_window(self, start, end, xp)
        columns = [(contacts.arrival, contacts.wait) for contacts in self.groups]
        if pooled:
            columns = [jax.tree.map(lambda *parts: xp.concatenate(parts, -1), *columns)]
        found = xp.stack([quantile(wait, (arrival >= start) & (arrival < end), level) for arrival, wait in columns], -1)
        found = xp.where(xp.isnan(start) | xp.isnan(end), xp.nan, found)
        return found[..., 0] if pooled else found

    def occupancy(self, start: Times | None = None, end: Times | None = None) -> jax.Array:
        """For each expert group, the time spent serving in [`start`, `end`) over the time on duty.

        It is 0 for a group with nobody on duty. Finishing a contact after a shift can take it above 1.
        """
        if self.roster is None:
            raise SuqError("Occupancy needs the staffing, which only a simulated log has.")
        start, end = check_window(self, start, end, jnp)
        on_duty = self.roster.time_on_duty(start, end)
        busy = jnp.zeros(())
        for contacts in self.groups:
            began = contacts.arrival + contacts.wait
            spans = jnp.clip(began + contacts.handle, start, end) - jnp.clip(began, start, end)
            busy += (spans[..., None] * jax.nn.one_hot(contacts.expert_group, on_duty.shape[-1])).sum(-2)
        return busy / jnp.where(on_duty == 0, jnp.inf, on_duty)

    def snapshots(self, times: Times, *, max_waiting: int | None = None, max_serving: int | None = None) -> Snapshot:
        """The state at each of `times`, stacked as by `Snapshot.stack`. For several runs, run by run.

        A contact that arrives at exactly such a time belongs to the window that starts then.
        """
        log = on_host(self)
        times = np.atleast_1d(np.asarray(times, np.float64))
        check_window(log, times[:, None], times[:, None], np)
        runs = [take(log, index) for index in np.ndindex(log.end.shape)]
        states = [run._snapshot(time) for run in runs for time in times]
        return Snapshot.stack(states, max_waiting=max_waiting, max_serving=max_serving)

    def contacts(self, group: int) -> Contacts:
        """The contacts of `group` that arrived during the run or runs, without unused rows, as NumPy arrays."""
        if check_count("group", group, 0) >= len(self.groups):
            raise SuqError(f"This log has contact groups 0 to {len(self.groups) - 1}, not {group}.")
        log = on_host(self)
        arrival = log.groups[group].arrival
        return take(log.groups[group], (arrival >= log.start[..., None]) & np.isfinite(arrival))

    def gaps(self, group: int) -> np.ndarray:
        """The times between one arrival to `group` and the next in the same run."""
        log = on_host(self)
        runs = [take(log, index).contacts(group) for index in np.ndindex(log.end.shape)]
        return np.concatenate([np.diff(run.arrival) for run in runs])

    def decisions(
        self, trigger: str, *, features: Callable[[Situation], PyTree] | None = None, forced: bool = False
    ) -> tuple[PyTree[np.ndarray], Int[np.ndarray, " decisions"]]:
        """The `"contact"` or `"expert"` router's decisions as `(features, choices)`, to fit a classifier to.

        `features` is a function of a Situation; by default `contact_features` or `expert_features`.
        Decisions with one feasible option say nothing about the router, and are left out unless `forced`.
        """
        check_choice("trigger", trigger, STANDARD_FEATURES)
        if self.groups[0].decision is None:
            raise SuqError("This log holds no routing decisions. Run the center with `record=True`.")
        parts = [self.contacts(group) for group in range(len(self.groups))]
        groups = np.repeat(np.arange(len(parts)), [len(part.arrival) for part in parts])
        rows = jax.tree.map(lambda *columns: np.concatenate(columns), *parts)
        by_expert, idle, lengths, waits = rows.decision
        skills = np.array(self.skills)
        if trigger == "expert":
            group = rows.expert_group
            choice = groups
            feasible = skills.T[rows.expert_group] & (lengths > 0)
        else:
            group = groups
            choice = rows.expert_group
            feasible = skills[groups] & (idle > 0)
        time = rows.arrival + rows.wait
        situations = Situation(time, group, feasible, idle, lengths, waits, np.zeros_like(time))
        kept = rows.served & (by_expert == (trigger == "expert")) & (forced | (feasible.sum(-1) > 1))
        situations, choice = take((situations, choice), kept)
        describe = STANDARD_FEATURES[trigger] if features is None else jax.vmap(features)
        return jax.tree.map(np.asarray, describe(situations)), choice

    def to_frame(self) -> "pd.DataFrame":
        """A row for each contact that arrived during the run or runs, in order of run and arrival."""
        import pandas as pd

        log = on_host(self)
        frames = []
        for number, index in enumerate(np.ndindex(log.end.shape)):
            for group in range(len(log.groups)):
                columns = dict(vars(take(log, index).contacts(group)))
                del columns["decision"]
                frames.append(pd.DataFrame({"run": number, "group": group, **columns}))
        return pd.concat(frames).sort_values(["run", "arrival"], kind="stable", ignore_index=True)

    def _snapshot(self, time: float) -> Snapshot:
        waiting = []
        serving = []
        since = []
        for group, contacts in enumerate(self.groups):
            seen = take(contacts, contacts.arrival < time)
            left = seen.arrival + seen.wait
            waiting.append((time - seen.arrival[left > time]).tolist())
            busy = (left <= time) & (left + seen.handle > time)
            columns = np.broadcast_arrays(group, seen.expert_group, time - left, seen.wait)
            serving.append(np.column_stack(columns)[busy])
            last = seen.arrival.max(initial=float(self.previous_arrivals[group]))
            since.append(time - float(last) if np.isfinite(last) else 0.0)
        return Snapshot.of(time, waiting=waiting, serving=np.concatenate(serving), since_arrival=since)
