"""How wide a batch should be on this hardware, and how many run at once."""

import dataclasses

import jax

from suq_jax.cores import worker_count
from suq_jax.simulation.tracing import Replication

CPU_MEMORY = 2**28
"""Bytes for one batch on one core."""
CPU_LOOP_LANES = 256
"""An event loop revisits its whole state at every step, so the batch has to stay in cache."""
MAX_LANES = 2**16
"""Enough to hide the cost of a call when a replication is a few arithmetic operations."""


def concurrent_batches() -> int:
    """XLA runs a loop on one core per CPU device, so threads fill the remaining cores.

    Threads need no set-up before JAX starts, unlike `jax_num_cpu_devices`. A user's own choice of that is kept.
    """
    return max(1, worker_count() // jax.local_device_count())


def default_lanes(replication: Replication) -> int:
    """Replications in one batch on one device."""
    device = jax.local_devices()[0]
    if device.platform == "cpu":
        memory, most = CPU_MEMORY, CPU_LOOP_LANES if replication.has_loop else MAX_LANES
    else:
        memory, most = (device.memory_stats() or {}).get("bytes_limit", 2**32) // 4, 4 * MAX_LANES
    return max(1, min(most, memory // max(1, replication.bytes)))


@dataclasses.dataclass(frozen=True)
class Tiling:
    """A batch is `tiles` tiles of `width` replications. A tile shares one copy of its configuration's instances."""

    width: int
    tiles: int


def choose_tiling(rows: int, replications: int, lanes: int, workers: int) -> Tiling:
    """The widest even tiling within `lanes` that leaves no worker idle."""
    lanes = min(lanes, -(-rows * replications // workers))
    tiles_per_row = -(-replications // lanes)
    width = -(-replications // tiles_per_row)
    batches = -(-rows * tiles_per_row // (lanes // width))
    return Tiling(width, -(-rows * tiles_per_row // batches))
