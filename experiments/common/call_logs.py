"""Call logs: a real bank's, and those of a center with a known truth, from a loop that uses nothing of the library."""

import dataclasses
from pathlib import Path

import numpy as np
import pandas as pd

from suq_jax import queueing
from suq_jax.io.options import ReadOptions

OPENS = 8 * 3600.0
HOUR = 3600.0
COLUMNS = {name: name for name in ("arrival", "wait", "handle", "outcome", "group", "agent")}
READING = COLUMNS | {"served": "served", "abandoned": "abandoned", "hours": "8-12"}
"""The arguments with which `read_call_log` reads these logs."""

BANK_FOLDER = Path(__file__).parents[3] / "shared" / "data"
BANK = {"date": "date", "arrival": "vru_exit", "wait": "q_time", "handle": "ser_time", "group": "type"}
BANK |= {"outcome": "outcome", "served": "AGENT", "abandoned": "HANG", "agent": "server"}
BANK |= {"days": "sun-thu", "hours": "7-24"}
BANK_DATES = "%y%m%d"


def as_flags(arguments: dict[str, str]) -> list[str]:
    return [word for name, value in arguments.items() for word in (f"--{name}", value)]


def read_bank(month: str, period: float = 30) -> queueing.CallLog:
    """The Technion's "Anonymous Bank" log of 1999 (Guedj and Mandelbaum), which is not part of the project."""
    path = BANK_FOLDER / f"bank_calls_{month}.tsv"
    options = ReadOptions(date_format=BANK_DATES)
    return queueing.read_call_log(path, **BANK, period=period, options=options)


@dataclasses.dataclass(frozen=True)
class TrueCenter:
    """Open from 8:00 to 12:00. Agents take the next call in order of arrival, the longest idle first."""

    calls_an_hour: tuple[tuple[float, ...], ...] = ((50, 70, 70, 40), (15, 15, 25, 35))
    mean_handle: tuple[float, ...] = (150.0, 300.0)
    mean_patience: tuple[float, ...] = (240.0, 120.0)
    agents: int = 6
    wrap_up: float = 15.0
    volume_variation: float = 0.15
    breaks: int = 0
    """Each agent's breaks of ten minutes, at random times."""

    def log(self, rng: np.random.Generator, days: int, first: str = "2024-01-01") -> pd.DataFrame:
        return pd.concat([self._day(rng, pd.Timestamp(first) + pd.Timedelta(days=day)) for day in range(days)])

    def _day(self, rng: np.random.Generator, date: pd.Timestamp) -> pd.DataFrame:
        volume = np.exp(self.volume_variation * rng.normal() - self.volume_variation**2 / 2)
        counts = rng.poisson(volume * np.array(self.calls_an_hour))
        group, hour = np.repeat(np.indices(counts.shape).reshape(2, -1), counts.ravel(), axis=1)
        arrival = OPENS + HOUR * (hour + rng.random(len(hour)))
        handle = np.take(self.mean_handle, group) * rng.lognormal(-0.32, 0.8, len(group))
        patience = np.take(self.mean_patience, group) * rng.gamma(2, 0.5, len(group))
        breaks = [sorted(OPENS + 600 * rng.choice(24, self.breaks, replace=False)) for _ in range(self.agents)]
        free = [0.0] * self.agents
        rows = []
        for call in np.argsort(arrival):
            offers = []
            for agent in range(self.agents):
                start = max(free[agent], arrival[call])
                for leaves in breaks[agent]:
                    start = leaves + 600 if leaves <= start < leaves + 600 else start
                offers.append((start, free[agent], agent))
            start, _, agent = min(offers)
            if start - arrival[call] > patience[call]:
                rows.append((arrival[call], patience[call], 0.0, "abandoned", "AB"[group[call]], ""))
            else:
                free[agent] = start + handle[call] + self.wrap_up
                rows.append(
                    (arrival[call], start - arrival[call], handle[call], "served", "AB"[group[call]], f"a{agent}")
                )
        frame = pd.DataFrame(rows, columns=list(COLUMNS))
        return frame.assign(arrival=date + pd.to_timedelta(frame["arrival"].round(3), unit="s"))


def kpis(log: pd.DataFrame) -> dict[str, float]:
    served = log["outcome"] == "served"
    return {
        "mean_wait": log["wait"].mean(),
        "abandonment": 1 - served.mean(),
        "service_level": (served & (log["wait"] <= 20)).mean(),
    }
