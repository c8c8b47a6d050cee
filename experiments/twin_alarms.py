"""False alarms and power for twins that are fitted to few rows, have a fixed error, or have dependent epochs.

`python -m experiments.twin_alarms TABLE` prints one of the tables "fitted", "dependent", "monitor" and "slow".
"""

import dataclasses
import sys
import warnings
import zlib
from collections.abc import Callable

import numpy as np
import pandas as pd
from scipy import special

import suq_jax as suq
from experiments.common import fitted_twins as twins
from experiments.common.fitted_twins import autoregressive, exponential
from experiments.common.rates import print_table, rate
from suq_jax import submodels as sm

RESAMPLES = 255
REPLICATIONS = 30
HORIZON = 1000
CHANGE = 200
BASELINE = 100
QUICK_TRIALS = 30


def skewed(noise):
    """With the same mean and variance."""
    return exponential(noise) - 1


def sample_x(key, models, state):
    return models["x"].sample(key)


def quantified(rng):
    """Through `quantify` at its default sizes, which share random numbers."""
    submodels = {"x": suq.Bootstrap(sm.Normal(), rng.normal(size=40))}
    with warnings.catch_warnings(action="ignore", category=suq.SuqWarning):
        study = suq.quantify(sample_x, submodels, key=int(rng.integers(2**31)), states=np.zeros(200), progress=False)
    return verdicts(suq.validate(rng.normal(size=200), study, key=0, resamples=RESAMPLES))


def fitted(twin, epochs=200, shift=0.0, correlation=0.0, **sizes):
    def trial(rng):
        observed = twin.observe(shift + autoregressive(rng, (twin.noises, epochs), correlation))
        options = {"key": int(rng.integers(2**31)), "resamples": RESAMPLES, "dependent": correlation > 0}
        return verdicts(suq.validate(observed, twin.study(rng, epochs, **sizes), **options))

    return trial


def verdicts(found):
    return {"as fitted": found.as_fitted.rejected, "with the study": found.rejected}


def correlated(correlation, lag=1):
    return lambda rng, shape: autoregressive(rng, shape, correlation, lag)


def days(length, share):
    """Days of `length` epochs, whose level has that `share` of the variance."""

    def process(rng, shape):
        levels = rng.normal(size=(shape[0], -(-shape[1] // length))).repeat(length, axis=1)[:, : shape[1]]
        return np.sqrt(share) * levels + np.sqrt(1 - share) * rng.normal(size=shape)

    return process


def overlapping(length):
    """Each epoch's error is the sum of `length` shocks, all but one of which the next epoch has too."""

    def process(rng, shape):
        shocks = rng.normal(size=(shape[0], shape[1] + length - 1))
        return np.lib.stride_tricks.sliding_window_view(shocks, length, axis=1).sum(-1) / np.sqrt(length)

    return process


def in_size(process):
    """Independent signs, with sizes that follow `process`."""
    return lambda rng, shape: rng.choice([-1, 1], shape) * special.ndtri((1 + special.ndtr(process(rng, shape))) / 2)


def history(rng, process, epochs, kpis=1, marginal=lambda noise: noise, error=lambda noise: noise):
    """`error` changes the real system's normal noise, and `marginal` both its and the twin's."""
    real = error(process(rng, (kpis, epochs))).T
    return marginal(real), marginal(rng.normal(size=(epochs, REPLICATIONS, kpis)))


def counts(noise):
    return np.floor(exponential(noise))


def dependent(process, epochs=200, **form):
    def trial(rng):
        data = history(rng, process, epochs, **form)
        options = {"key": int(rng.integers(2**31)), "resamples": RESAMPLES}
        plain = suq.validate(*data, **options)
        allowed = suq.validate(*data, dependent=True, **options)
        return {"default": plain.rejected, "dependent": allowed.rejected, "found": plain.serial_dependence.found}

    return trial


def watched(process, options, change=None, **form):
    """Whether each monitor raises an alarm; with a `change`, how many epochs after it."""

    def trial(rng):
        real, twin = history(rng, process, HORIZON, **form)
        if change is not None:
            real[CHANGE:] = change(real[CHANGE:])
        key = int(rng.integers(2**31))
        alarms = {"default": suq.monitor(real, twin, key=key).alarm}
        alarms["with options"] = suq.monitor(real, twin, key=key, **options).alarm
        if change is None:
            return {name: alarm is not None for name, alarm in alarms.items()}
        return {name: np.inf if alarm is None else alarm + 1.0 - CHANGE for name, alarm in alarms.items()}

    return trial


DEPENDENT = {"dependent": True}
FROM_BASELINE = {"baseline": BASELINE}
AR = correlated(0.5)
INDEPENDENT = correlated(0.0)
by_day = days(20, 0.3)
# Table -> case -> (trial, how many).
TABLES: dict[str, dict[str, tuple[Callable, int]]] = {
    "fitted": {
        "Right: Normal, by `quantify`": (quantified, 300),
        "Right: Normal": (fitted(twins.normal()), 600),
        "Right: Normal, 10 rows": (fitted(twins.normal(10)), 300),
        "Right: Normal, 12 epochs": (fitted(twins.normal(), 12), 300),
        "Right: Normal, 1,000 epochs": (fitted(twins.normal(), 1000), 100),
        "Right: Normal, 8 instances": (fitted(twins.normal(), instances=8, stacks=16), 300),
        "Right: Normal, posterior": (
            fitted(dataclasses.replace(twins.normal(), posterior=twins.normal_posterior)),
            300,
        ),
        "Right: Normal, AR(1) 0.5 and `dependent`": (fitted(twins.normal(), correlation=0.5), 300),
        "Right: mean of 1,000 values": (fitted(twins.normal(averaged=1000)), 300),
        "Right: lognormal excess": (fitted(twins.lognormal_excess()), 300),
        "Right: counts": (fitted(twins.geometric_counts()), 300),
        "Right: 3 KPIs": (fitted(twins.three_kpis()), 200),
        "Right: 24 hourly means, 8 days": (fitted(twins.hourly_means()), 300),
        "Right: 20 coefficients, 80 rows": (fitted(twins.regression()), 200),
        "Right: empirical law": (fitted(twins.empirical()), 300),
        "Wrong: Normal for exponential": (fitted(twins.normal(real=skewed)), 100),
        "Wrong: shift of 0.5": (fitted(twins.normal(), shift=0.5), 100),
        "Wrong: shift of 1": (fitted(twins.normal(), shift=1.0), 100),
        "Wrong: shift of 0.5, 400 rows": (fitted(twins.normal(400), shift=0.5), 100),
    },
    "dependent": {
        "Right: AR(1) 0.5": (dependent(AR), 1000),
        "Right: independent": (dependent(INDEPENDENT), 300),
        "Right: AR(1) 0.5, 30 epochs": (dependent(AR, 30), 300),
        "Right: AR(1) 0.5, counts": (dependent(AR, marginal=counts), 300),
        "Right: AR(1) 0.5, 3 KPIs": (dependent(AR, kpis=3), 300),
        "Right: AR(1) 0.8": (dependent(correlated(0.8)), 300),
        "Right: AR(1) 0.95": (dependent(correlated(0.95)), 300),
        "Right: 0.5 at lag 7": (dependent(correlated(0.5, 7)), 300),
        "Right: 0.5 at lag 48": (dependent(correlated(0.5, 48)), 300),
        "Right: 10 days of 20": (dependent(by_day), 300),
        "Right: 30 days of 20": (dependent(by_day, 600), 300),
        "Wrong: independent, shift of 0.25": (dependent(INDEPENDENT, error=lambda noise: noise + 0.25), 100),
        "Wrong: AR(1) 0.5, shift of 0.5": (dependent(AR, error=lambda noise: noise + 0.5), 100),
        "Wrong: AR(1) 0.5, Normal for exponential": (dependent(AR, error=skewed), 100),
    },
    "monitor": {
        "`dependent`: AR(1) 0.5": (watched(AR, DEPENDENT), 400),
        "`dependent`: AR(1) 0.5, 3 count KPIs": (watched(AR, DEPENDENT, kpis=3, marginal=counts), 100),
        "`dependent`: AR(1) 0.95": (watched(correlated(0.95), DEPENDENT), 200),
        "`dependent`: 0.5 at lag 48": (watched(correlated(0.5, 48), DEPENDENT), 200),
        "`dependent`: days of 20": (watched(by_day, DEPENDENT), 200),
        "`baseline`: fixed shift of 0.3": (watched(INDEPENDENT, FROM_BASELINE, error=lambda noise: noise + 0.3), 400),
        "both: AR(1) 0.5, Normal for exponential": (watched(AR, DEPENDENT | FROM_BASELINE, error=skewed), 200),
        "`baseline`: shift of 1": (watched(INDEPENDENT, FROM_BASELINE, lambda real: real + 1), 50),
        "`dependent`: shift of 1": (watched(INDEPENDENT, DEPENDENT, lambda real: real + 1), 50),
        "`dependent`: AR(1) 0.5, shift of 1": (watched(AR, DEPENDENT, lambda real: real + 1), 50),
        "`dependent`: AR(1) 0.5, spread doubled": (watched(AR, DEPENDENT, lambda real: 2 * real), 50),
    },
    "slow": {
        "Overlaps of 3": (watched(overlapping(3), DEPENDENT), 200),
        "Days of 16, 40%": (watched(days(16, 0.4), DEPENDENT), 200),
        "Days of 24, 30%": (watched(days(24, 0.3), DEPENDENT), 200),
        "Days of 24, 50%, in the errors' sizes": (watched(in_size(days(24, 0.5)), DEPENDENT), 200),
        "Days of 48, 20%": (watched(days(48, 0.2), DEPENDENT), 200),
        "Days of 96, 30%": (watched(days(96, 0.3), DEPENDENT), 200),
        "Overlaps of 1, shift of 1": (watched(overlapping(1), DEPENDENT, lambda real: real + 1), 50),
        "Overlaps of 3, shift of 1": (watched(overlapping(3), DEPENDENT, lambda real: real + 1), 50),
    },
}
QUICK_CASES = (
    "Right: Normal",
    "Wrong: Normal for exponential",
    "Right: AR(1) 0.5",
    "`dependent`: AR(1) 0.5",
    "Days of 16, 40%",
)
TITLES = {
    "fitted": "Rejected at alpha = 0.05. Unless a row says otherwise: 40 rows, 64 instances and 200 epochs.",
    "dependent": "Rejected at alpha = 0.05, and how often dependence is found. 200 epochs unless a row says otherwise.",
    "monitor": f"False alarms in {HORIZON:,} epochs at alpha = 0.05, or the median delay after epoch {CHANGE}.",
    "slow": "The same, with and without `dependent`. A day's level has the given share of the variance.",
}


def run(name: str, trial: Callable, count: int) -> pd.DataFrame:
    rng = np.random.default_rng(zlib.crc32(name.encode()))
    rows = []
    for _ in range(count):
        with warnings.catch_warnings(record=True, action="always", category=suq.SuqWarning) as caught:
            rows.append(trial(rng) | {"warns": bool(caught)})
    return pd.DataFrame(rows)


def cell(values: pd.Series) -> str:
    if values.dtype == bool:
        return rate(values)
    early = values <= 0
    return f"{values[~early].median():g} epochs" + (f" ({early.mean():.0%} before it)" if early.any() else "")


def main(quick: bool, tables=tuple(TABLES)) -> dict[str, pd.DataFrame]:
    """Case -> a row for each trial."""
    figures = {}
    for table in tables:
        cases = {name: case for name, case in TABLES[table].items() if not quick or name in QUICK_CASES}
        found = {name: run(name, trial, QUICK_TRIALS if quick else count) for name, (trial, count) in cases.items()}
        rows = ([name, len(trials), *(cell(trials[column]) for column in trials)] for name, trials in found.items())
        print_table(TITLES[table], ["Twin", "Trials", *next(iter(found.values()))], rows)
        figures |= found
    return figures


if __name__ == "__main__":
    main(quick=False, tables=sys.argv[1:])
