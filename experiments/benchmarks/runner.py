"""The runner's overhead against a bare jit(vmap(...)), and how it and the analysis scale."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import jax
import numpy as np

import suq_jax as suq
from experiments.benchmarks.harness import compare, describe, measure


def main(quick: bool) -> None:
    example = suq.examples.synthetic()
    shrink = 100 if quick else 1
    submodels = example.fit(0)

    def study(configurations: int, replications: int) -> None:
        sizes = {"instances": configurations // 10 // shrink, "stacks": 10, "replications": replications}
        result = suq.quantify(example.simulator, submodels, key=0, progress=False, **sizes)
        result.interval(), result.attribution()

    for configurations, replications in [(10_000, 100), (100_000, 10), (100_000, 100)]:
        timing = measure(lambda c=configurations, r=replications: study(c, r), repeats=1)
        describe(f"Refits, runs, interval and attribution: {configurations // shrink:,} x {replications}", timing)

    total = 10_000_000 // shrink
    ours = measure(lambda: suq.simulate(example.simulator, example.truth, key=0, replications=total, progress=False))
    bare = jax.jit(lambda key: jax.vmap(lambda k: example.simulator(k, example.truth))(jax.random.split(key, total)))
    peer = measure(lambda: np.asarray(bare(jax.random.key(0))))
    assert abs(ours.value.mean() - peer.value.mean()) < 5 * peer.value.std() * np.sqrt(2 / total)
    compare(f"simulate, synthetic example, {total:,} replications", ours, "bare jit(vmap)", peer.warm)

    if hasattr(os, "sched_setaffinity"):
        cores = sorted(os.sched_getaffinity(0))
        days = 16384 // shrink
        one, every = (_seconds_on(chosen, days) for chosen in (cores[:1], cores))
        print(f"Contact center on {len(cores)} cores against one: {one / every:.2f}x ({every:.3g} s, {one:.3g} s)")
        with ThreadPoolExecutor(len(cores)) as threads:
            apart = list(threads.map(lambda core: _seconds_on([core], days), cores))
        print(f"  Unrelated processes, one on each core, reach {sum(one / seconds for seconds in apart):.2f}x.")


def _seconds_on(cores: list[int], days: int) -> float:
    """In a process of its own, because XLA sizes its threads when it starts."""
    code = (
        f"import os; os.sched_setaffinity(0, {cores}); import suq_jax as suq;"
        "from experiments.benchmarks.harness import measure; center = suq.examples.contact_center();"
        f"print(measure(lambda: suq.simulate(center.simulator, center.truth, key=0, replications={days}),"
        "repeats=9).warm)"
    )
    return float(subprocess.run([sys.executable, "-c", code], check=True, capture_output=True).stdout)
