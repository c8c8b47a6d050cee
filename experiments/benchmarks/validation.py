"""Each validation procedure against recomputing T1 for every resample in NumPy."""

import functools
import os
from concurrent.futures import ThreadPoolExecutor

import numpy as np
from scipy import stats

import suq_jax as suq
from experiments.benchmarks.harness import compare, describe, measure
from experiments.common.gaussian_twins import ALIGNED, real_outcomes, twin_replications
from suq_jax import validation

PROCEDURES = {
    "omnibus": {},
    "step-down, KS + T1": {"method": "stepdown", "marginal": "ks", "joint": "t1"},
    "step-down, AD + T2": {"method": "stepdown", "marginal": "ad", "joint": "t2"},
    "step-down, AD + T3": {"method": "stepdown", "marginal": "ad", "joint": "t3"},
}


def main(quick: bool) -> None:
    epochs, replications, resamples = (20, 20, 199) if quick else (100, 1000, 9999)
    generator = np.random.default_rng(0)
    for kpis in (3,) if quick else (3, 10):
        simulated = twin_replications(generator, epochs, replications, kpis)
        observed = real_outcomes(generator, (epochs, kpis), *ALIGNED)
        timings = {}
        for name, options in list(PROCEDURES.items())[: 2 if quick else None]:
            # At this alpha no marginal is rejected, so the copula test is never skipped.
            run = functools.partial(suq.validate, observed, simulated, key=0, resamples=resamples, **options)
            timings[name] = measure(functools.partial(run, alpha=0.02 if quick else 0.002), repeats=1)
            assert timings[name].value.table.p_value.notna().all()
        peer_seconds = time_numpy(observed, simulated, 2 if quick else 16) * resamples
        for name, timing in timings.items():
            compare(f"{name}, {kpis} KPIs", timing, "NumPy, T1 for each resample (scaled)", peer_seconds)

    for epochs, replications, kpis in [(20, 20, 3)] if quick else [(3000, 1000, 3), (100, 1000, 100)]:
        simulated = twin_replications(generator, epochs, replications, kpis)
        observed = real_outcomes(generator, (epochs, kpis), *ALIGNED)
        observed[:, 2] += 1
        timing = measure(functools.partial(suq.validate, observed, simulated, key=0, resamples=resamples), repeats=0)
        describe(f"omnibus, {epochs} epochs of {kpis} KPIs, kpi_2 off by a standard deviation", timing)
        print(f"  {timing.value.summary}")
        assert "the twin's kpi_2 runs too low" in timing.value.table.set_index("kpi").finding["kpi_2"]
        assert quick or timing.peak_megabytes < 2000


def time_numpy(observed, simulated, resamples) -> float:
    """Seconds for each resample, with a thread on every core. NumPy's sorts and comparisons release the GIL."""
    exact = validation.null_distribution(
        observed, simulated, key=0, statistic="t1", resamples=1, resampling="bootstrap"
    )
    np.testing.assert_allclose(t1_in_numpy(observed, simulated), exact.statistic, rtol=1e-3)
    epochs, replications, _ = simulated.shape

    def resample(seed):
        picks = np.random.default_rng(seed).integers(replications, size=(epochs, replications + 1))
        drawn = simulated[np.arange(epochs)[:, None], picks]
        return t1_in_numpy(drawn[:, -1], drawn[:, :-1])

    with ThreadPoolExecutor(os.cpu_count()) as threads:
        return measure(lambda: list(threads.map(resample, range(resamples))), repeats=0).warm / resamples


def t1_in_numpy(observed, simulated):
    epochs, replications, kpis = simulated.shape
    uniforms = validation.probability_transform(observed, simulated, method="interpolated")
    real = stats.rankdata(uniforms, "max", axis=0) / (epochs + 1)
    # With equally many replications in each epoch, a pooled rank follows from the counts of the ranks within epochs.
    within = stats.rankdata(np.ascontiguousarray(simulated.transpose(2, 0, 1)), "max", axis=2).astype(int)
    points = np.array([np.bincount(ranks).cumsum()[ranks] for ranks in within.reshape(kpis, -1)])
    points = points / (epochs * replications + 1)
    total = 0.0
    for point in real:
        below = points[0] <= point[0]
        for kpi in range(1, kpis):
            below &= points[kpi] <= point[kpi]
        own = (real <= point).all(1).sum() / (epochs + 1)
        total += (own - np.count_nonzero(below) / (epochs * replications + 1)) ** 2
    return total
