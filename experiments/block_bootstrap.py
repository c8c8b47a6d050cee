"""Coverage of a 90% interval for the mean of a dependent series, with the block length that the library chooses.

The bootstrap variance of a mean has a closed form, so no resample is drawn. The interval is Student's, with the
blocks as its units. One model also goes through `quantify`, from end to end.
"""

import dataclasses
import warnings
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import signal, stats

import suq_jax as suq
from experiments.common.rates import print_table, rate
from suq_jax import submodels as sm
from suq_jax.submodels.resampling.block_length import MOVING, STATIONARY, politis_white

LEVEL = 0.9
SCHEMES = {"MovingBlocks": (sm.MovingBlocks, MOVING), "StationaryBlocks": (sm.StationaryBlocks, STATIONARY)}
DAYS = 700
HOURS = 24
RATE = 6.5
MORNING = np.where(np.arange(HOURS) < HOURS // 2, 1, -1)


@dataclasses.dataclass(frozen=True)
class Model:
    observe: Callable[[np.random.Generator], np.ndarray]
    mean: float
    """Of the sum of a row's columns, each times its weight."""
    weights: np.ndarray | float = 1.0


def autoregression(rng, rows, correlation):
    """A stationary AR(1) series of variance 1."""
    shocks = rng.normal(size=rows)
    shocks[1:] *= np.sqrt(1 - correlation**2)
    return signal.lfilter([1], [1, -correlation], shocks)


def hourly_counts(rng, loadings=1):
    level = 0.04 * autoregression(rng, DAYS, 0.95)
    return rng.poisson(RATE * (1 + level[:, None] * loadings), (DAYS, HOURS))


def queue_waits(rng, load=0.8, rows=5000):
    """Lindley's recursion for M/M/1 with unit service times, started in its steady state."""
    first = rng.exponential(1 / (1 - load)) if rng.random() < load else 0.0
    walk = first + np.cumsum(rng.exponential(1, rows) - rng.exponential(1 / load, rows))
    return walk - np.minimum(np.minimum.accumulate(walk), 0)


def switching_costs(rng, rows=1500, sites=8):
    """Exponential costs at several sites, all 10% above or below 1 by a regime that lasts 50 rows on average."""
    regime = rng.choice([-1, 1]) * np.cumprod(np.where(rng.random(rows) < 1 / 50, -1, 1))
    return rng.exponential(1 + 0.1 * regime[:, None], (rows, sites))


MODELS = {
    "Independent counts": Model(lambda rng: rng.poisson(RATE, (DAYS, HOURS)), RATE * HOURS),
    "AR(1)": Model(lambda rng: autoregression(rng, 1000, 0.7), 0),
    "Hourly counts": Model(hourly_counts, RATE * HOURS),
    "Morning less evening": Model(lambda rng: hourly_counts(rng, MORNING), 0, MORNING),
    "Weak and long": Model(lambda rng: rng.normal(size=2000) + 0.25 * autoregression(rng, 2000, 0.98), 0),
    "Short and long": Model(lambda rng: autoregression(rng, 3000, 0.5) + 0.3 * autoregression(rng, 3000, 0.99), 0),
    "Too short": Model(lambda rng: autoregression(rng, 200, 0.99), 0),
    # The rule was not developed on these two.
    "M/M/1 waits": Model(queue_waits, 4),
    "Switching costs": Model(switching_costs, 8),
}


def half_width(series, scheme):
    rows = len(series)
    lags = np.arange(rows)
    covariances = np.fft.irfft(np.abs(np.fft.rfft(series - series.mean())) ** 2, rows) / rows
    if isinstance(scheme, sm.StationaryBlocks):
        in_one_block = (1 - lags / rows) * (1 - 1 / scheme.length) ** lags
    else:
        in_one_block = np.maximum(0, 1 - lags / scheme.length)
    variance = (2 * in_one_block @ covariances - covariances[0]) / rows
    units = scheme.units(rows)
    return stats.t.ppf((1 + LEVEL) / 2, units - 1) * np.sqrt(variance * units / (units - 1))


def judge(model, rng):
    """A record for each scheme and rule, on one series."""
    data = model.observe(rng)
    table = data.reshape(len(data), -1).astype(float)
    series = (table * model.weights).sum(axis=1)
    schemes = {("Rows", "default"): sm.MovingBlocks(1)}
    for name, (scheme, kind) in SCHEMES.items():
        schemes[name, "Politis-White"] = scheme(max(politis_white(column, kind) for column in table.T))
        schemes[name, "default"] = scheme().settled(data, len(data))
    for (name, rule), scheme in schemes.items():
        with warnings.catch_warnings(record=True, action="always") as caught:
            scheme.warn_if_unreliable(len(data))
        reach = half_width(series, scheme)
        covered = abs(series.mean() - model.mean) <= reach
        yield name, rule, scheme.length, covered, 2 * reach, bool(caught)


def daily_total(key, models):
    return models["arrivals"].rates.sum()


def covered_by_quantify(rng, key):
    arrivals = suq.Bootstrap(sm.PoissonArrivals(range(HOURS + 1)), hourly_counts(rng), scheme=sm.MovingBlocks())
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        result = suq.quantify(daily_total, {"arrivals": arrivals}, key=key, instances=64, stacks=1, replications=2)
        interval = result.interval(LEVEL)
    return interval.low <= RATE * HOURS <= interval.high


def main(quick: bool) -> pd.DataFrame:
    """A row for each model, series, scheme and rule for the length."""
    count = 20 if quick else 1000
    rng = np.random.default_rng(0)
    records = [(name, *record) for name, model in MODELS.items() for _ in range(count) for record in judge(model, rng)]
    figures = pd.DataFrame(records, columns=["model", "scheme", "rule", "length", "covered", "width", "warned"])
    rows = [
        (*labels, cell["length"].median(), rate(cell["covered"]), cell["width"].mean(), cell["warned"].mean())
        for labels, cell in figures.groupby(["model", "scheme", "rule"], sort=False)
    ]
    header = ["Model", "Scheme", "Length by", "Median length", "Coverage", "Mean width", "Warned"]
    print_table(f"{LEVEL:.0%} intervals on {count} series of each model", header, rows, digits=3)
    covered = [covered_by_quantify(rng, key) for key in range(2 if quick else 400)]
    print(f"\nHourly counts through `quantify`, with MovingBlocks(): coverage {rate(covered)}")
    return figures
