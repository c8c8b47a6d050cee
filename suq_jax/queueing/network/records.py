"""A network's log: its names and its two tables. A time that has not come by the log's end is infinity."""

import dataclasses
import enum
from types import ModuleType

from jaxtyping import Bool, Float, Int, Shaped

from suq_jax.core.errors import SuqError, check_choice
from suq_jax.core.pytree import pytree
from suq_jax.queueing.types import Numbers

NOWHERE = -1
"""In place of a station: none, or none yet."""


@dataclasses.dataclass(frozen=True)
class Names:
    """What a log keeps of its network."""

    stations: tuple[str, ...]
    classes: tuple[str, ...]
    pools: tuple[str, ...]
    pool_of: tuple[int, ...]
    """Each station's pool. The number of pools stands for none."""

    def station(self, name: str) -> int:
        return self.stations.index(check_choice("station", name, self.stations))

    def customer_class(self, name: str) -> int:
        return self.classes.index(check_choice("customer_class", name, self.classes))

    def pool(self, name: str) -> int:
        if not self.pools:
            raise SuqError("This log knows of no servers. For a table of visits, give `servers=`.")
        return self.pools.index(check_choice("pool", name, self.pools))

    def members(self, pool: int) -> list[int]:
        return [station for station, each in enumerate(self.pool_of) if each == pool]

    def describe(self, stage: int) -> str:
        customer_class, station = divmod(stage, len(self.stations) + 1)
        place = "the entrance" if station == len(self.stations) else repr(self.stations[station])
        return place if len(self.classes) == 1 else f"{place} for class {self.classes[customer_class]!r}"


class Fate(enum.IntEnum):
    INSIDE = 0
    COMPLETED = 1
    ABANDONED = 2
    LOST = 3


@pytree
class Cases:
    """A row for each customer. Unused rows have an infinite `arrival`."""

    customer_class: Int[Numbers, "... customers"]
    arrival: Float[Numbers, "... customers"]
    departure: Float[Numbers, "... customers"]
    fate: Int[Numbers, "... customers"]
    attributes: dict[str, Shaped[Numbers, "..."]]


@pytree
class Visits:
    """A row for each time that a customer came to a station, in order. Unused rows have an infinite `arrival`."""

    customer: Int[Numbers, "... visits"]
    station: Int[Numbers, "... visits"]
    repeats: Int[Numbers, "... visits"]
    """The customer's earlier visits to this station."""
    arrival: Float[Numbers, "... visits"]
    start: Float[Numbers, "... visits"]
    end: Float[Numbers, "... visits"]
    left: Float[Numbers, "... visits"]
    """Later than `end` if it was blocked. Without a `start`, when it abandoned or was lost."""
    next_station: Int[Numbers, "... visits"]
    """Known from the end of the service. The number of stations stands for the exit."""
    lost: Bool[Numbers, "... visits"]

    @classmethod
    def unused(cls, shape: tuple[int, ...], xp: ModuleType) -> "Visits":
        zeros = xp.zeros(shape, xp.int32)
        never = xp.full(shape, xp.inf, float)
        return cls(zeros, zeros, zeros, never, never, never, never, zeros + NOWHERE, zeros > 0)
