"""What a user's rules see of a network."""

from collections.abc import Iterable, Mapping

import numpy as np
from jaxtyping import Bool, Float, Int, Shaped

from suq_jax.core.pytree import pytree
from suq_jax.queueing.types import Numbers

STATE_FIELDS = frozenset({"time", "queue_lengths", "in_service", "idle", "head_waits"})
"""The fields that change while a customer waits."""


@pytree
class NetworkSituation:
    """The network just before one event, and the customer whom the event concerns.

    A customer who is being routed is still in service, and one who is about to be served is still in its queue.
    A dispatching rule concerns no one customer, so its `attributes` are empty and the other three fields are 0.
    """

    time: Float[Numbers, ""]
    queue_lengths: Mapping[str, Int[Numbers, ""]]
    """The customers waiting at each station."""
    in_service: Mapping[str, Int[Numbers, ""]]
    """The customers who hold a server at each station, blocked ones included."""
    idle: Mapping[str, Int[Numbers, ""]]
    """The idle servers in each pool. A station's own servers are a pool with the station's name."""
    head_waits: Mapping[str, Float[Numbers, ""]]
    """The longest wait so far at each station; 0 where nobody waits."""
    attributes: Mapping[str, Shaped[Numbers, "..."]]
    arrival: Float[Numbers, ""]
    """When the customer arrived in the network."""
    joined: Float[Numbers, ""]
    """When it came to this station."""
    repeats: Int[Numbers, ""]
    """Its earlier visits to this station."""
    feasible: Bool[Numbers, " options"]
    """For a dispatching rule, the stations at which somebody waits. Every option of a `Choice` is feasible."""
    uniform: Float[Numbers, ""]
    """For a `Choice` or a dispatching rule, a fresh number in [0, 1)."""


def blank_situation(
    stations: Iterable[str], pools: Iterable[str], attributes: Mapping[str, Numbers]
) -> NetworkSituation:
    """A situation of zeros, for tracing a rule or to be filled in."""
    count = np.zeros((), np.int32)
    time = np.zeros(())
    counts = dict.fromkeys(stations, count)
    return NetworkSituation(
        time=time,
        queue_lengths=counts,
        in_service=counts,
        idle=dict.fromkeys(pools, count),
        head_waits=dict.fromkeys(counts, time),
        attributes=attributes,
        arrival=time,
        joined=time,
        repeats=count,
        feasible=np.ones(0, bool),
        uniform=time,
    )
