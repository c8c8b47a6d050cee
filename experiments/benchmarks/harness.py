"""How every benchmark measures and prints."""

import dataclasses
import os
import platform
import resource
import statistics
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax


@dataclasses.dataclass(frozen=True)
class Timing:
    first: float
    """Seconds for the first call, compilation included."""
    warm: float
    """Median seconds for the later calls."""
    peak_megabytes: float
    """This process's peak resident memory so far. Measure our side first."""
    value: Any


def measure(work: Callable[[], Any], *, repeats: int = 3) -> Timing:
    """Time `work()` once cold and `repeats` times warm. With no repeats, the one call stands for both."""
    seconds = []
    for _ in range(1 + repeats):
        start = time.perf_counter()
        value = jax.block_until_ready(work())
        seconds.append(time.perf_counter() - start)
    peak = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)
    return Timing(seconds[0], statistics.median(seconds[1:] or seconds), peak, value)


def describe(label: str, timing: Timing) -> None:
    print(
        f"{label}: first call {timing.first:.2f} s, warm {timing.warm:.3g} s, peak {timing.peak_megabytes:.0f} MB",
        flush=True,
    )


def compare(label: str, ours: Timing, peer: str, peer_seconds: float) -> None:
    """Print our timing and the ratio to a peer that took `peer_seconds` for the same amount of work."""
    describe(label, ours)
    print(
        f"  {peer}: {peer_seconds:.3g} s. We are {peer_seconds / ours.warm:.3g}x as fast warm, "
        f"{peer_seconds / ours.first:.3g}x on the first call.",
        flush=True,
    )


def hardware() -> str:
    processor = platform.processor() or platform.machine()
    if (cpuinfo := Path("/proc/cpuinfo")).exists():
        models = [line for line in cpuinfo.read_text().splitlines() if line.startswith("model name")]
        processor = models[0].partition(": ")[2] if models else processor
    devices = ", ".join(device.device_kind for device in jax.local_devices())
    return (
        f"{processor}, {os.cpu_count()} cores; JAX {jax.__version__} on {devices}; Python {platform.python_version()}"
    )
