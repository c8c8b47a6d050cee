"""`monitor`: has the twin drifted? A test that may be consulted after every epoch, for ever.

Each KPI has a test martingale: capital of 1, shared out over several bets on the observation's rank and over the
epochs at which a change may begin. For an aligned twin every bet is fair, so by Ville's inequality the capital of
any of d KPIs ever reaches d / alpha with a probability of at most alpha, however the KPIs depend on each other.
"""

import dataclasses
from collections.abc import Iterable, Mapping, Sequence

import jax
import numpy as np
import pandas as pd

from suq_jax.core.errors import SuqError, check_probability
from suq_jax.core.formatting import listing
from suq_jax.core.keys import KeyLike, as_key, stream
from suq_jax.results.base import keeps_warnings
from suq_jax.validation.monitoring import bets
from suq_jax.validation.monitoring.result import Monitoring, log_threshold
from suq_jax.validation.monitoring.state import Ledger, MonitorState
from suq_jax.validation.reading.history import SINGLE_KPI, History, numbers, read_history
from suq_jax.validation.reading.seeds import warn_of_shared_seeds
from suq_jax.validation.transforms import randomized, rank_counts
from suq_jax.validation.types import Observed, Simulated

_BLOCK_EPOCHS = 512
"""Bounds the memory, and the rounding in sums of log payoffs."""


@keeps_warnings
def monitor(
    observed: Observed,
    simulated: Simulated | None = None,
    *,
    key: KeyLike,
    alpha: float = 0.05,
    epoch: str | Sequence[str] | None = None,
) -> Monitoring:
    """Watch each KPI's location and spread over a whole history, with the inputs of `validate`.

    The probability that an aligned twin ever raises the alarm is at most `alpha`. The result for an epoch depends
    on that epoch and the earlier ones alone, so a longer history never rewrites the past.

    >>> generator = np.random.default_rng(0)
    >>> real = generator.normal(size=150) + 2 * (np.arange(150) >= 100)
    >>> result = monitor({"wait": real}, {"wait": generator.normal(size=(150, 50))}, key=0)
    >>> 100 <= result.alarm < 115, result.table.finding[0]
    (True, "the twin's wait runs too low")
    """
    history = read_history(observed, simulated, epoch)
    history.warn_of_missing()
    warn_of_shared_seeds(history)
    return _advance(monitor_init(history.kpis, key=key, alpha=alpha), history)


def monitor_init(kpis: str | Iterable[str] = SINGLE_KPI, *, key: KeyLike, alpha: float = 0.05) -> MonitorState:
    """The state of a monitor of the named KPIs that has seen no epoch yet."""
    if not isinstance(kpis, Iterable):
        raise SuqError(f"`kpis` must be a name or a list of names, not {kpis!r}.")
    names = (kpis,) if isinstance(kpis, str) else tuple(map(str, kpis))
    if not names or len(set(names)) < len(names):
        raise SuqError(f"`kpis` must name at least one KPI, and each only once, not {listing(names)}.")
    seed = tuple(np.asarray(jax.random.key_data(stream(as_key(key), "monitor"))).tolist())
    return MonitorState(names, check_probability("alpha", alpha), 0, seed, Ledger.empty(len(names)))


def monitor_step(state: MonitorState, observed: Observed, simulated: Simulated) -> tuple[MonitorState, Monitoring]:
    """Take in one epoch, and return the new state and the verdict so far. `state` itself is left as it is.

    `observed` is a number, an array (kpis,), or a dict or Series by KPI. `simulated` is (replications,) or
    (replications, kpis), or a dict or DataFrame by KPI. An observation of NaN leaves its KPI's evidence unchanged.
    """
    if not isinstance(state, MonitorState):
        raise SuqError(f"`state` must come from `monitor_init` or `monitor_step`, not be a {type(state).__name__}.")
    result = _step(state, observed, simulated)
    return result.state, result


@keeps_warnings
def _step(state: MonitorState, observed: Observed, simulated: Simulated) -> Monitoring:
    real = _by_kpi(observed, state.kpis, "observed", 0)
    twin = _by_kpi(simulated, state.kpis, "simulated", 1)
    return _advance(state, read_history(real, twin, first=state.epochs))


def _by_kpi(values: Observed | Simulated, kpis: tuple[str, ...], what: str, axes: int) -> dict[str, np.ndarray]:
    """One epoch's values as a history of length one."""
    if isinstance(values, Mapping | pd.DataFrame) or (axes == 0 and isinstance(values, pd.Series)):
        named = {str(name): column for name, column in values.items()}
        if absent := [kpi for kpi in kpis if kpi not in named]:
            raise SuqError(f"`{what}` lacks the monitored KPIs {listing(absent)}. It has {listing(named)}.")
        columns = [numbers(named[kpi], f"{kpi!r} in `{what}`") for kpi in kpis]
    else:
        array = numbers(values, f"`{what}`")
        columns = [array] if array.ndim <= axes else list(np.moveaxis(array, -1, 0))
    if len(columns) != len(kpis) or any(column.ndim != axes for column in columns):
        raise SuqError(
            f"A step takes one epoch: `{what}` must hold {'an array of replications' if axes else 'one number'} "
            f"for each of {listing(kpis)}, with the KPIs on its last axis if it is an array."
        )
    return {kpi: column[None] for kpi, column in zip(kpis, columns, strict=True)}


def _advance(state: MonitorState, history: History) -> Monitoring:
    ledger = state._ledger
    threshold = log_threshold(state)
    paths = []
    for start in range(0, len(history.epochs), _BLOCK_EPOCHS):
        block = history.select(slice(start, start + _BLOCK_EPOCHS))
        ledger, path = _updated(ledger, block, state.epochs + start, threshold)
        paths.append(path)
    # Each epoch has its own stretch of one stream, wherever this call begins.
    bits = np.random.PCG64(state._seed).advance(state.epochs * len(state.kpis))
    noise = np.random.Generator(bits).random(history.observed.shape)
    return Monitoring(
        state=dataclasses.replace(state, epochs=state.epochs + len(noise), _ledger=ledger),
        log_evidence=history.frame(np.concatenate(paths)),
        columns=history.columns,
        transformed=history.frame(randomized(history, noise)),
    )


def _updated(ledger: Ledger, history: History, first: int, threshold: float) -> tuple[Ledger, np.ndarray]:
    """The ledger after the epochs of `history`, which begin at index `first`, and each one's log evidence."""
    missing = np.isnan(history.observed)
    payoffs = np.where(missing[..., None], 0, bets.log_payoffs(*rank_counts(history)))
    indices = first + np.arange(len(payoffs))
    unstaked = bets.unstaked(indices + 1)
    stakes = np.log((bets.unstaked(indices) - unstaked) / len(bets.SHIFTS))

    # capital[t] = (capital[t - 1] + stake[t]) * payoff[t], solved for all t at once by dividing out the growth.
    growth = payoffs.cumsum(0)
    entries = stakes[:, None, None] - (growth - payoffs)
    capital = growth + np.logaddexp.accumulate(np.concatenate([ledger.capital[None], entries]))[1:]
    best = np.maximum.accumulate(np.concatenate([ledger.best[None], entries]))
    starts = np.maximum.accumulate(np.where(entries > best[:-1], indices[:, None, None], ledger.best_start))
    richest = capital.max(2)
    total = richest + np.log(np.exp(capital - richest[..., None]).sum(2))
    evidence = np.logaddexp(total, np.log(unstaked)[:, None])

    crossed = evidence >= threshold
    alarm = np.where((ledger.alarm < 0) & crossed.any(0), first + crossed.argmax(0), ledger.alarm)
    peaks = np.maximum.accumulate(np.concatenate([ledger.peak[None], evidence]))
    bet = capital.argmax(2)
    start = np.take_along_axis(starts, bet[..., None], 2)[..., 0]
    # Stronger evidence revises the diagnosis, unless it is of a change that began after the alarm.
    revises = (evidence > peaks[:-1]) & ((alarm < 0) | (start <= alarm))
    last = len(revises) - 1 - revises[::-1].argmax(0), np.arange(len(history.kpis))
    updated = Ledger(
        capital=capital[-1],
        best=growth[-1] + best[-1],
        best_start=starts[-1],
        peak=peaks[-1],
        peak_bet=np.where(revises[last], bet[last], ledger.peak_bet),
        peak_start=np.where(revises[last], start[last], ledger.peak_start),
        alarm=alarm,
        missing=ledger.missing + missing.sum(0),
    )
    return updated, evidence
