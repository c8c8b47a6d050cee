"""What the monitor carries from one epoch to the next, and its file."""

import dataclasses
import json
import os
from pathlib import Path
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from suq_jax.core.errors import SuqError
from suq_jax.io.writing import atomic_write
from suq_jax.results.encoding import Stored
from suq_jax.validation.monitoring.bets import SHIFTS

FORMAT = "suq_jax monitor state"
VERSION = 1


@dataclasses.dataclass(frozen=True, eq=False)
class Ledger(Stored, stored_as="monitor ledger"):
    """A row for each KPI. Its size does not grow with the number of epochs."""

    capital: Float[np.ndarray, "kpis bets"]
    """The log capital of each bet, summed over the epochs at which it could have begun."""
    best: Float[np.ndarray, "kpis bets"]
    """The largest term of that sum."""
    best_start: Int[np.ndarray, "kpis bets"]
    """The epoch at which that term began."""
    peak: Float[np.ndarray, " kpis"]
    """The largest log evidence so far."""
    peak_bet: Int[np.ndarray, " kpis"]
    """The richest bet at the highest peak that is due to a change no later than the alarm."""
    peak_start: Int[np.ndarray, " kpis"]
    """The epoch at which that bet most probably began."""
    alarm: Int[np.ndarray, " kpis"]
    """The first epoch in alarm, or -1."""
    missing: Int[np.ndarray, " kpis"]

    @classmethod
    def empty(cls, kpis: int) -> "Ledger":
        by_bet = np.full((kpis, len(SHIFTS)), -np.inf)
        counts = np.zeros(kpis, np.int64)
        return cls(
            capital=by_bet,
            best=by_bet,
            best_start=np.zeros(by_bet.shape, np.int64),
            peak=np.zeros(kpis),
            peak_bet=counts,
            peak_start=counts,
            alarm=counts - 1,
            missing=counts,
        )


@dataclasses.dataclass(frozen=True, eq=False)
class MonitorState(Stored, stored_as="MonitorState"):
    """Everything needed to go on monitoring. It comes from `monitor_init`, `monitor_step` or `monitor`."""

    kpis: tuple[str, ...]
    alpha: float
    epochs: int
    """How many epochs have been seen, which is the index of the next."""
    _seed: tuple[int, ...] = dataclasses.field(repr=False)
    _ledger: Ledger = dataclasses.field(repr=False)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write a JSON file that every later release will read. An interrupted write leaves the old file whole."""
        # JSON has no infinity, so the log of no capital is written as null.
        ledger = {name: np.ma.masked_invalid(values).tolist() for name, values in vars(self._ledger).items()}
        content = {"format": FORMAT, "version": VERSION, "kpis": self.kpis, "alpha": self.alpha}
        content |= {"epochs": self.epochs, "seed": self._seed, "ledger": ledger}
        with atomic_write(path) as temporary:
            temporary.write_text(json.dumps(content, allow_nan=False) + "\n", encoding="utf-8")

    @classmethod
    def load(cls, path: str | os.PathLike[str]) -> "MonitorState":
        """Read a file that `save` wrote, as `suq.load` does too."""
        try:
            content = json.loads(Path(path).read_bytes())
        except OSError as error:
            raise SuqError(f"Cannot read {path}: {error.strerror}.") from None
        except ValueError:
            raise SuqError(f"{path} is not a whole monitor state: it is truncated, or another kind of file.") from None
        if not isinstance(content, dict) or content.get("format") != FORMAT:
            raise SuqError(f"{path} is not a monitor state.")
        version = content.get("version")
        if isinstance(version, int) and version > VERSION:
            raise SuqError(
                f"{path} has format version {version}, and this release reads up to {VERSION}. Upgrade suq_jax."
            )
        try:
            return _from_version_1(content)
        except (KeyError, TypeError, ValueError, OverflowError) as error:
            problem = f"it lacks {error}" if isinstance(error, KeyError) else error
            raise SuqError(f"The monitor state in {path} is damaged: {problem}.") from None


def _from_version_1(content: dict[str, Any]) -> MonitorState:
    kpis = tuple(map(str, content["kpis"]))
    alpha = float(content["alpha"])
    epochs = int(content["epochs"])
    seed = tuple(map(int, content["seed"]))
    if content["version"] != 1 or not kpis or not 0 < alpha < 1 or min(epochs, *seed) < 0:
        raise ValueError("its settings are out of range")
    fields = {}
    for name, empty in vars(Ledger.empty(len(kpis))).items():
        values = np.array(content["ledger"][name], empty.dtype)
        if values.shape != empty.shape or (epochs > 0 and not np.isfinite(values).all()):
            raise ValueError(f"{name!r} does not hold {empty.size} numbers")
        fields[name] = np.where(np.isnan(values), empty, values)
    if not np.isin(fields["peak_bet"], range(len(SHIFTS))).all():
        raise ValueError("'peak_bet' is out of range")
    return MonitorState(kpis, alpha, epochs, seed, Ledger(**fields))
