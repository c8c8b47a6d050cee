"""Block bootstraps, for rows in time order that depend on their neighbours."""

import dataclasses
import math
from collections.abc import Mapping
from typing import ClassVar, Self

import jax
import numpy as np
from jaxtyping import Int

from suq_jax.core.errors import SuqError, check_count
from suq_jax.core.types import Data
from suq_jax.submodels.data import take_rows
from suq_jax.submodels.resampling.schemes import Scheme


@dataclasses.dataclass(frozen=True)
class _Blocks(Scheme):
    length: int | None = None
    _chosen: bool = dataclasses.field(default=False, init=False, repr=False, compare=False)
    _variance_constant: ClassVar[float]

    def __post_init__(self) -> None:
        if self.length is not None:
            check_count("length", self.length)

    def settled(self, data: Data, rows: int) -> Self:
        if rows < 2 * (self.length or 1):
            raise SuqError(f"{rows} rows make fewer than two blocks of {self.length or 1}. Give more data.")
        if self.length is not None:
            return self
        lengths = [_best_length(series, self._variance_constant) for series in _numeric_columns(data, rows)]
        if not lengths:
            raise SuqError("the data have no numbers to choose a block length from. Give `length`.")
        return self._with_length(max(lengths), chosen=True)

    def agreed(self, members: Mapping[str, tuple[Scheme, int]]) -> Self:
        """Members that left the length open all take the longest of those chosen."""
        chosen = [scheme for scheme, _ in members.values() if isinstance(scheme, _Blocks) and scheme._chosen]
        longest = max(chosen, key=lambda scheme: scheme.length or 1, default=self)
        common = {
            name: (longest if isinstance(scheme, _Blocks) and scheme._chosen else scheme, rows)
            for name, (scheme, rows) in members.items()
        }
        super().agreed(common)
        return self._with_length(longest.length, chosen=self._chosen)

    def _with_length(self, length: int | None, *, chosen: bool) -> Self:
        scheme = dataclasses.replace(self, length=length)
        object.__setattr__(scheme, "_chosen", chosen)
        return scheme

    def units(self, rows: int) -> int:
        return rows // (self.length or 1)


@dataclasses.dataclass(frozen=True)
class MovingBlocks(_Blocks):
    """Blocks of `length` consecutive rows, from random starts (Künsch 1989).

    Blocks wrap around the end (Politis and Romano 1992), so every row is equally likely and the resamples centre
    on the estimate. By default the length is chosen from the data's autocorrelation.
    """

    _variance_constant: ClassVar[float] = 4 / 3

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        length = self.length or 1
        starts = rng.integers(rows, size=(math.ceil(rows / length), 1))
        return (starts + np.arange(length)).ravel()[:rows] % rows


@dataclasses.dataclass(frozen=True)
class StationaryBlocks(_Blocks):
    """Wrapping blocks of geometric length with mean `length` (Politis and Romano 1994).

    By default the mean length is chosen from the data's autocorrelation.
    """

    _variance_constant: ClassVar[float] = 2.0

    def indices(self, rng: np.random.Generator, rows: int) -> Int[np.ndarray, " drawn"]:
        position = np.arange(rows)
        opens = rng.random(rows) < 1 / (self.length or 1)
        opening = np.maximum.accumulate(np.where(opens, position, 0))
        return (rng.integers(rows, size=rows)[opening] + position - opening) % rows


def _numeric_columns(data: Data, rows: int) -> list[np.ndarray]:
    columns = []
    for leaf in jax.tree.leaves(take_rows(data, np.arange(rows))):
        array = np.asarray(leaf.select_dtypes(["number", "bool"]) if hasattr(leaf, "select_dtypes") else leaf)
        if array.dtype.kind in "biuf" and array.size:
            columns += [column for column in array.reshape(rows, -1).T if np.isfinite(column).all()]
    return columns


def _best_length(series: np.ndarray, variance_constant: float) -> int:
    """The block length of Politis and White (2004), as corrected by Patton, Politis and White (2009).

    It is (2 G**2 n / (c g**2))**(1/3), where g sums the autocorrelations and G weights each by its lag, both
    through a flat-top window twice as wide as the last lag with a clear correlation.
    """
    rows = len(series)
    centred = series.astype(float) - series.mean()
    if series.min() == series.max():
        return 1
    spectrum = np.abs(np.fft.rfft(centred / np.abs(centred).max(), 2 * rows)) ** 2
    run = max(5, math.ceil(math.log10(rows)))
    reach = math.ceil(math.sqrt(rows)) + run
    covariance = np.pad(np.fft.irfft(spectrum)[:rows], (0, reach + run))
    correlation = covariance[1:] / covariance[0]
    clear = np.abs(correlation) >= 2 * math.sqrt(math.log10(rows) / rows)
    last = next((lag for lag in range(reach) if not clear[lag : lag + run].any()), reach)
    lags = np.arange(1, min(2 * max(last, 1), reach) + 1)
    tapered = np.minimum(1, 2 * (1 - lags / lags[-1])) * correlation[: len(lags)]
    ratio = 2 * (lags * tapered).sum() / max(abs(1 + 2 * tapered.sum()), 1e-9)
    best = (2 * ratio**2 * rows / variance_constant) ** (1 / 3)
    return max(1, math.ceil(min(best, 3 * math.sqrt(rows), rows // 3)))
