"""The outputs of a design, and the summary by configuration that every analysis starts from."""

import dataclasses

import numpy as np

UNKNOWN_NOISE = (
    "With one replication for each configuration the simulation noise is unknown, and is counted as submodel "
    "uncertainty. That is right for a deterministic model; otherwise run at least two."
)


@dataclasses.dataclass(frozen=True)
class Source:
    """One column of a design: a submodel, or a group of them that share an instance index."""

    name: str
    members: tuple[str, ...]
    labels: tuple[int | str, ...]
    """What each instance index is called in tables."""
    units: int | None = None
    """The independent units that were resampled, if the instances come from a bootstrap."""
    observations: int | None = None
    variance_scale: float = 1.0
    by_state: tuple[tuple[int | None, float], ...] = ()
    """Each state's units and variance scale, where the states have submodels of their own."""

    def at(self, state: int) -> "Source":
        units, scale = self.by_state[state] if self.by_state else (self.units, self.variance_scale)
        return dataclasses.replace(self, units=units, variance_scale=scale, by_state=())


@dataclasses.dataclass(frozen=True)
class Cells:
    """One KPI at one state, summarised by configuration."""

    design: np.ndarray
    """Instance indices, of shape (configurations, sources)."""
    counts: np.ndarray
    """Replications."""
    means: np.ndarray
    noise: np.ndarray
    """The estimated variance of each mean."""
    noise_third: np.ndarray
    """The estimated third cumulant of each mean; zero with fewer than three replications."""


@dataclasses.dataclass(frozen=True)
class Runs:
    """Replications in order of configuration, of which each may have a different number."""

    sources: tuple[Source, ...]
    design: np.ndarray
    """Instance indices, of shape (states or 1, configurations, sources)."""
    counts: np.ndarray
    """Replications of each configuration."""
    outputs: dict[str, np.ndarray]
    """KPI -> shape (states, all replications)."""

    @property
    def states(self) -> int:
        return len(next(iter(self.outputs.values())))

    @property
    def states_share_instances(self) -> bool:
        return bool((self.design == self.design[0]).all()) and not any(source.by_state for source in self.sources)

    def sources_at(self, state: int) -> tuple[Source, ...]:
        return tuple(source.at(state) for source in self.sources)

    def design_at(self, state: int) -> np.ndarray:
        return self.design[state % len(self.design)]


def summarise(design: np.ndarray, counts: np.ndarray, values: np.ndarray, lone_variance: float = 0.0) -> Cells:
    """Moments by configuration, in float64.

    A configuration with one replication takes the others' pooled variance, or `lone_variance` if all are so.
    """
    starts, origin = np.cumsum(counts) - counts, float(values[0])
    # Measured from one of the values, a constant output has exactly zero variance and an offset costs no digits.
    deviations = values.astype(np.float64)
    deviations -= origin
    means = np.add.reduceat(deviations, starts) / counts
    deviations -= np.repeat(means, counts)
    powers = deviations * deviations
    squares = np.add.reduceat(powers, starts)
    powers *= deviations
    cubes = np.add.reduceat(powers, starts)

    freedom = counts - 1.0
    pooled = squares.sum() / freedom.sum() if freedom.any() else lone_variance
    variances = np.where(counts > 1, squares / np.maximum(freedom, 1), pooled)
    thirds = np.where(counts > 2, cubes * counts / np.maximum(freedom * (freedom - 1), 1), 0.0)
    return Cells(design, counts, origin + means, variances / counts, thirds / counts**2.0)


def merge_repeats(cells: Cells) -> Cells:
    """Configurations with the same instances as one. Their differences are noise, not interaction."""
    design, index, repeats = np.unique(cells.design, axis=0, return_inverse=True, return_counts=True)
    if len(design) == len(cells.design):
        return cells
    index, origin = index.ravel(), cells.means[0]
    return Cells(
        design=design,
        counts=np.bincount(index, cells.counts).astype(int),
        means=origin + np.bincount(index, cells.means - origin) / repeats,
        noise=np.bincount(index, cells.noise) / repeats**2.0,
        noise_third=np.bincount(index, cells.noise_third) / repeats**3.0,
    )


def centred(values: np.ndarray) -> np.ndarray:
    """Deviations from the mean that are exactly zero for a constant."""
    shifted = values - values[0]
    return shifted - shifted.mean()
