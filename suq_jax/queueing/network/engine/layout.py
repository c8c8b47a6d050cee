"""What is known of a network when it is traced: its stations, pools and routes as numbers.

Stations are numbered in the user's order. The next number stands for the outside, from which customers enter and to
which they leave. A stage is a class at a station or at the entrance, numbered `class * (stations + 1) + station`.
"""

import dataclasses
import functools
from collections.abc import Callable, Mapping
from typing import TypeVar

import numpy as np
from jaxtyping import Bool, Int
from scipy.sparse.csgraph import shortest_path

from suq_jax.core.errors import SuqError
from suq_jax.queueing.network.engine.laws import Law, Timed, as_duration, as_priority, as_step, known_value
from suq_jax.queueing.network.parts import EXIT, CustomerClass, Pool, Station, gather_pools
from suq_jax.queueing.network.records import Names

AnyLaw = TypeVar("AnyLaw", bound=Law)

EXPECTED_PASSES = 3
"""The visits to a station on a loop that the default `max_visits` allows the average customer."""


@dataclasses.dataclass(frozen=True)
class Layout:
    names: Names
    pools: tuple[Pool, ...]
    links: Bool[np.ndarray, "classes stations+1 stations+1"]
    """Whether a customer can go from one place straight to another."""
    limited: Bool[np.ndarray, " stations"]
    """Whether a station's room is finite."""
    blocks: Bool[np.ndarray, " stations"]
    routes: dict[int, Law]
    """Like the three that follow, by stage, for the stages that a customer can reach."""
    durations: dict[int, Timed]
    patience: dict[int, Timed]
    priorities: dict[int, Law]

    @property
    def outside(self) -> int:
        return len(self.names.stations)

    @property
    def stages(self) -> int:
        return len(self.names.classes) * (self.outside + 1)

    @functools.cached_property
    def on_loop(self) -> Bool[np.ndarray, " stages"]:
        """Whether a customer can come to a stage twice."""
        return np.concatenate([[*leads_to(links[:-1, :-1]).diagonal(), False] for links in self.links])

    @functools.cached_property
    def line_of(self) -> Int[np.ndarray, " stages"]:
        """Each stage's line, or -1 if its customers take seats. See `queues`."""
        lines: dict[tuple[int, float | None], int] = {}
        line_of = np.full(self.stages, -1, np.int32)
        for stage, law in self.priorities.items():
            if known_value(law) is not None and known_value(self.patience[stage]) == np.inf:
                line_of[stage] = lines.setdefault((stage % (self.outside + 1), known_value(law)), len(lines))
        return line_of

    @functools.cached_property
    def may_make_room(self) -> Bool[np.ndarray, " stations"]:
        """Whether a station that loses customers is sent some who have just given up one of its own servers."""
        pool_of = np.array(self.names.pool_of)
        within_pool = self.links[:, :-1, :-1].any(0) & (pool_of[:, None] == pool_of)
        return within_pool.any(0) & self.limited & ~self.blocks

    @property
    def has_seats(self) -> bool:
        return any(self.line_of[stage] < 0 for stage in self.priorities)

    def visits_each(self, customer_class: int) -> int:
        """The most visits that a customer makes, where each station on a loop counts for `EXPECTED_PASSES`."""
        links = self.links[customer_class, :-1, :-1]
        reaches = leads_to(links)
        together = reaches & reaches.T
        visits = np.where(together.any(1), EXPECTED_PASSES * together.sum(1), 1)
        onward = reaches & ~together
        longest = visits
        for _ in links:
            longest = visits + np.where(onward, longest, 0).max(1)
        return int(longest.max())


def lay_out(stations: Mapping[str, Station], classes: Mapping[str, CustomerClass]) -> Layout:
    """Check a description, and number its parts."""
    pools, pool_of = gather_pools({name: station.servers for name, station in stations.items()})
    names = Names(tuple(stations), tuple(classes), tuple(pool.name for pool in pools), pool_of)
    places = (*stations, EXIT)
    links = np.zeros((len(classes), len(places), len(places)), bool)
    routes = {}
    for index, (name, customers) in enumerate(classes.items()):
        steps = {names.station(station): step for station, step in customers.after.items()}
        steps[len(stations)] = customers.enter
        reached = [len(stations)]
        for place in reached:
            stage = index * len(places) + place
            routes[stage], destinations = as_step(
                f"The step after {names.describe(stage)}", steps.get(place, EXIT), places
            )
            links[index, place, destinations] = True
            reached += sorted(set(destinations) - set(reached))
        for place in sorted(set(steps) - set(reached)):
            raise SuqError(f"Class {name!r} has a step after {places[place]!r}, but no step that leads there.")

    def by_stage(field: str, convert: Callable[[str, object], AnyLaw]) -> dict[int, AnyLaw]:
        laws = {}
        for stage in sorted(routes):
            index, place = divmod(stage, len(places))
            if place < len(stations):
                what = f"The `{field}` at {names.describe(stage)}"
                laws[stage] = convert(what, _for_class(what, getattr(stations[places[place]], field), names, index))
        return laws

    durations = by_stage("duration", as_duration)
    if not durations:
        raise SuqError("No customer enters any station. Give `enter` a station's name.")
    return Layout(
        names=names,
        pools=pools,
        links=links,
        limited=np.array([station.room is not None for station in stations.values()]),
        blocks=np.array([station.when_full == "block" for station in stations.values()]),
        routes=routes,
        durations=durations,
        patience=by_stage("patience", lambda what, given: as_duration(what, np.inf if given is None else given)),
        priorities=by_stage("priority", as_priority),
    )


def leads_to(links: Bool[np.ndarray, "places places"]) -> Bool[np.ndarray, "places places"]:
    """Whether one place leads to another in one step or more."""
    return links @ np.isfinite(shortest_path(links.astype(float), unweighted=True))


def _for_class(what: str, given: object, names: Names, index: int) -> object:
    if not isinstance(given, Mapping):
        return given
    for name in given:
        names.customer_class(name)
    if names.classes[index] not in given:
        raise SuqError(f"{what} is missing. A dict by class needs an entry for each class that comes to the station.")
    return given[names.classes[index]]
