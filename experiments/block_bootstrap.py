"""Coverage of a 90% interval for the mean of an autocorrelated series, by resampling scheme."""

import numpy as np
from scipy.signal import lfilter

import suq_jax as suq
from suq_jax import submodels as sm

CORRELATION = 0.7
OBSERVATIONS = 1000
MEAN = 10.0
LEVEL = 0.9
SCHEMES = {"Rows": sm.Rows(), "MovingBlocks": sm.MovingBlocks(), "StationaryBlocks": sm.StationaryBlocks()}


def observe(rng: np.random.Generator) -> np.ndarray:
    """A stationary AR(1) series with unit innovations."""
    shocks = rng.normal(size=OBSERVATIONS)
    shocks[0] /= np.sqrt(1 - CORRELATION**2)
    return MEAN + lfilter([1], [1, -CORRELATION], shocks)


def simulator(key, models):
    return models["demand"].mean


def main(quick: bool) -> dict[str, np.ndarray]:
    """Scheme -> the interval's width for each series."""
    series_count = 5 if quick else 1000
    rng = np.random.default_rng(0)
    series = [observe(rng) for _ in range(series_count)]
    ideal = 2 * 1.644854 / (1 - CORRELATION) / np.sqrt(OBSERVATIONS)
    print(f"AR(1), correlation {CORRELATION}, {OBSERVATIONS} observations, {series_count} series.")
    print(f"With the variance known, a {LEVEL:.0%} interval is {ideal:.3f} wide.")
    print(f"{'scheme':18}{'coverage':>9}{'s.e.':>7}{'width':>8}")
    widths = {}
    for name, scheme in SCHEMES.items():
        bounds = []
        for key, values in enumerate(series):
            submodels = {"demand": suq.Bootstrap(sm.Normal(), values, scheme=scheme)}
            result = suq.quantify(simulator, submodels, key=key, instances=64, stacks=1, replications=2)
            interval = result.interval(LEVEL)
            bounds.append((interval.low, interval.high))
        low, high = np.transpose(bounds)
        widths[name] = high - low
        coverage = np.mean((low <= MEAN) & (high >= MEAN))
        error = np.sqrt(coverage * (1 - coverage) / series_count)
        print(f"{name:18}{coverage:9.3f}{error:7.3f}{widths[name].mean():8.3f}", flush=True)
    return widths
