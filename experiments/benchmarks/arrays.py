"""What a KPI of many elements costs beside a single number, and a plan for many states."""

import tracemalloc

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from experiments.benchmarks.harness import describe, measure
from suq_jax import submodels as sm

SUBMODELS = {name: suq.Bootstrap(sm.Normal(), np.random.default_rng(ord(name)).normal(size=100)) for name in "abcd"}


def curve(elements: int):
    def simulator(key, m, state=0.0):
        times = jnp.linspace(0.5, 1, elements)
        level = state + m["a"].mean * times + m["b"].mean * (1 - times) + m["c"].mean * m["d"].mean
        return (level + jax.random.normal(key, times.shape)).squeeze()

    return simulator


def analysed(result: suq.Result) -> suq.Result:
    result.interval()
    result.attribution()
    return result


def analysed_afresh(result: suq.Result) -> suq.Result:
    """A result keeps what it has worked out, so this starts again from its runs."""
    return analysed(result._with_runs(lambda runs: runs.with_outputs(runs.outputs), has_states=False, derivations={}))


def main(quick: bool) -> None:
    sizes = {"instances": 8, "replications": 4} if quick else {}
    timings = {}
    for elements in (1, 30) if quick else (1, 1000, 4000):
        simulator = curve(elements)
        study = measure(lambda s=simulator: analysed(suq.quantify(s, SUBMODELS, key=0, progress=False, **sizes)))
        analysis = measure(lambda r=study.value: analysed_afresh(r), repeats=5)
        tracemalloc.start()
        analysed_afresh(study.value)
        megabytes = tracemalloc.get_traced_memory()[1] / 2**20
        tracemalloc.stop()
        timings[elements] = np.array([study.first, study.warm, analysis.warm])
        first, warm, alone = timings[elements] / timings[1]
        describe(f"{elements:,} elements: the study, its interval and its attribution", study)
        print(f"  The analysis alone: {analysis.warm:.3g} s and {megabytes:.0f} MB.")
        print(f"  Times one element's: first call {first:.3g}, warm {warm:.3g}, analysis {alone:.3g}.", flush=True)

    states = np.arange(30.0 if quick else 2000.0)
    twin = measure(lambda: suq.quantify(curve(1), SUBMODELS, key=0, states=states, progress=False, **sizes), repeats=0)
    plan = measure(twin.value.plan, repeats=0)
    print(f"{len(states):,} states: the study takes {twin.first:.3g} s, and its plan {plan.first:.3g} s.")
