"""The omnibus test: a few families of rank statistics, combined by their weighted smallest p-value.

Each family is reduced to one number: its largest standardised member, or its members' average, which finds a small
error that many KPIs share. Orientation, standardisation and combination all treat the observation like any other
member of its epoch, so the combined p-value is exact.
"""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int

from suq_jax.core.pytree import pytree
from suq_jax.validation.joint_ranks import JointRanks
from suq_jax.validation.omnibus.combination import Combination
from suq_jax.validation.omnibus.scores import LOCATION, measure, score_table
from suq_jax.validation.resampling import chunk_size, exchanges, in_chunks, picked, random_picks
from suq_jax.validation.transforms import ArrayT

WEIGHTS = {
    "location": 0.13,
    "spread": 0.08,
    "shape": 0.07,
    "correlation": 0.05,
    "tails": 0.04,
    "average location": 0.32,
    "average spread": 0.20,
    "average correlation": 0.08,
    "average tails": 0.03,
}
"""Each family's share of alpha. A family of one member takes the share of its average family too."""
_PILOT = 256
"""Resamples that estimate the null means and standard deviations."""
_LEAST_DEVIATION = 1e-3
"""Keeps a statistic that hardly varies from being standardised into an extreme one."""
_VALUES_PER_SCORE = 16
_VALUES_PER_PAIR = 8
"""About how many numbers a resample holds for each epoch and KPI, and for each pair of KPIs."""
_ORIENTATION_POINTS = 4096
_ORIENTATION_PRIOR = 0.05
"""Added to every correlation, so that KPIs which are all but independent stay as they are."""


@pytree
class Calibration:
    """The null mean and standard deviation of the statistics for which they have no closed form."""

    centre: dict[str, np.ndarray]
    scale: dict[str, np.ndarray]
    slope: np.ndarray | None
    """Of the tail statistics on their pair's correlation, whose part is taken out of them."""

    def standardised(self, measured: dict[str, ArrayT]) -> dict[str, ArrayT]:
        statistics = dict(measured)
        if self.slope is not None:
            statistics["tails"] = measured["tails"] - self.slope * measured["correlation"]
        for family, centre in self.centre.items():
            statistics[family] = (statistics[family] - centre) / self.scale[family]
        return statistics


@dataclasses.dataclass(frozen=True, eq=False)
class Omnibus:
    statistics: dict[str, np.ndarray]
    """Family -> the observed standardised statistics (members, parts), on the oriented KPIs."""
    flipped: Bool[np.ndarray, " kpis"]
    """Which KPIs were reversed, so that KPIs which move against each other do not cancel in an average."""
    combination: Combination
    calibration: Calibration
    average_scale: dict[str, np.ndarray]
    p_value: float

    def p_values(self, family: str) -> np.ndarray:
        """Family-wise adjusted, for each member."""
        return self.combination.p_value({family: self.magnitudes(family)})

    def magnitudes(self, family: str) -> np.ndarray:
        return np.abs(self.statistics[family]).max(-1)

    def with_statistics(self, statistics: dict[str, np.ndarray]) -> "Omnibus":
        """The same test, had these been observed."""
        p_value = self.combination.p_value({family: np.abs(values).max() for family, values in statistics.items()})
        return dataclasses.replace(self, statistics=statistics, p_value=float(p_value))


def run_omnibus(ranked: JointRanks, generator: np.random.Generator, resamples: int) -> Omnibus:
    flipped = _orientation(ranked, generator)
    table, rows = jax.device_put(score_rows(ranked, flipped))
    pilot = random_picks(generator, ranked.sizes)
    picks = exchanges(generator, ranked.sizes)

    size = _chunk_size(ranked)
    calibration = _calibrate(in_chunks(lambda numbers: measure_resamples(table, rows, pilot(numbers)), _PILOT, size))
    observed: dict[str, np.ndarray] = {}

    def chunk(numbers: np.ndarray) -> dict[str, jax.Array]:
        first, reduced = reduce_families(calibration, measure_resamples(table, rows, picks(numbers)))
        if numbers[0] == 0:
            observed.update(jax.device_get(first))
        return reduced

    reduced = in_chunks(chunk, resamples + 1, size)
    average_scale = {
        family: np.maximum(np.sqrt((values**2).mean(0)), _LEAST_DEVIATION)
        for family, values in reduced.items()
        if family.startswith("average")
    }
    observed |= {family: reduced[family][:1] / scale for family, scale in average_scale.items()}
    largest = family_maxima(reduced, average_scale)
    weights = {
        family: WEIGHTS[family] + (0 if f"average {family}" in largest else WEIGHTS.get(f"average {family}", 0))
        for family in largest
    }
    combination = Combination.of(largest, weights)
    p_value = combination.p_value({family: values[0] for family, values in largest.items()})
    return Omnibus(observed, flipped, combination, calibration, average_scale, float(p_value))


def score_rows(
    ranked: JointRanks, flipped: Bool[np.ndarray, " kpis"]
) -> tuple[Float[np.ndarray, "ranks scores"], Int[np.ndarray, "epochs members kpis"]]:
    """The table of scores, and each member's row in it."""
    table, offsets = score_table(ranked.sizes)
    ranks = np.where(flipped[:, None], ranked.sizes[:, None, None] - 1 - ranked.ranks, ranked.ranks)
    return table, np.where(ranked.informative[..., None], offsets[:, None, None] + ranks, 0).transpose(0, 2, 1)


def measure_members(
    test: Omnibus, ranked: JointRanks, table: np.ndarray, rows: np.ndarray, count: int
) -> dict[str, Float[np.ndarray, "count members parts"]]:
    """The standardised statistics of the histories in which member 0, 1, ... plays the observation throughout."""
    arrays = jax.device_put((table, rows))

    def chunk(numbers: np.ndarray) -> dict[str, jax.Array]:
        return measure_resamples(*arrays, np.minimum(numbers, count - 1)[:, None].repeat(len(rows), axis=1))

    return test.calibration.standardised(in_chunks(chunk, count, _chunk_size(ranked)))


def family_maxima(reduced: dict[str, np.ndarray], average_scale: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """One number for each family and resample."""
    return {family: np.abs(values / average_scale.get(family, 1)).max(1) for family, values in reduced.items()}


@jax.jit
def measure_resamples(
    table: Float[jax.Array, "ranks scores"],
    rows: Int[jax.Array, "epochs members kpis"],
    picks: Int[jax.Array, "resamples epochs"],
) -> dict[str, jax.Array]:
    return jax.vmap(measure, (None, 0))(table, picked(rows, picks))


@jax.jit
def reduce_families(
    calibration: Calibration, measured: dict[str, jax.Array]
) -> tuple[dict[str, jax.Array], dict[str, jax.Array]]:
    """The first resample's standardised statistics, and each resample's largest and average of each family."""
    statistics = calibration.standardised(measured)
    statistics["shape"] = jnp.linalg.norm(measured["shape"], axis=-1, keepdims=True)
    reduced = {family: jnp.abs(values).max(1) for family, values in statistics.items()}
    for family, values in statistics.items():
        if values.shape[1] > 1 and f"average {family}" in WEIGHTS:
            reduced[f"average {family}"] = values.mean(1)
    return {family: values[0] for family, values in statistics.items()}, reduced


def _chunk_size(ranked: JointRanks) -> int:
    epochs, kpis = ranked.observed.shape
    return chunk_size(_PILOT, _VALUES_PER_SCORE * epochs * kpis + _VALUES_PER_PAIR * kpis * kpis)


def _calibrate(measured: dict[str, np.ndarray]) -> Calibration:
    pilot = {family: values for family, values in measured.items() if family not in ("location", "shape")}
    slope = None
    if "tails" in pilot:
        centred = pilot["correlation"] - pilot["correlation"].mean(0)
        covariance = (centred * (pilot["tails"] - pilot["tails"].mean(0))).mean(0)
        slope = covariance / (centred.var(0) + _LEAST_DEVIATION**2)
        pilot["tails"] = pilot["tails"] - slope * pilot["correlation"]
    centre = {family: values.mean(0) for family, values in pilot.items()}
    scale = {family: np.maximum(values.std(0), _LEAST_DEVIATION) for family, values in pilot.items()}
    return Calibration(centre, scale, slope)


def _orientation(ranked: JointRanks, generator: np.random.Generator) -> Bool[np.ndarray, " kpis"]:
    """The KPIs with a negative loading on the first principal component of the twin's normal scores."""
    table, offsets = score_table(ranked.sizes)
    epochs = np.resize(np.arange(len(ranked.sizes)), max(len(ranked.sizes), _ORIENTATION_POINTS))
    ranks = ranked.ranks[epochs, :, generator.integers(ranked.sizes[epochs])]
    scores = table[np.where(ranked.informative[epochs], offsets[epochs, None] + ranks, 0), LOCATION]
    loadings = np.linalg.eigh(scores.T @ scores / len(epochs) + _ORIENTATION_PRIOR)[1][:, -1]
    flipped = loadings < 0
    return flipped ^ flipped[0]
