"""What a design shows about how far the estimate may lie from the truth."""

import dataclasses
import itertools
import math

import numpy as np
import scipy.special
from jaxtyping import Bool, Float

from suq_jax.analysis.calibrated.linear_part import linear_part
from suq_jax.analysis.calibrated.rare import RareEvents
from suq_jax.analysis.calibrated.shape import Shape
from suq_jax.analysis.runs import Cells, Source, row_numbers
from suq_jax.analysis.variance.components import Components, part_scales
from suq_jax.core.errors import SuqError

SIGNIFICANT = 2.0
"""In standard errors. An interaction or a bias is shrunk to nothing at this size, and hardly at all when far larger."""
CHANCE_OFFSET = 0.3
"""In normal scores: how far the instances' median may lie from the centre run and still share its scale."""
MEDIAN_VARIANCE = 1.3
"""Of the shape's median, in units of the variance of the instances' mean."""
SKEWNESS_OF_POSITIVES = 2.0
"""What is expected of a positive KPI's skewness, per unit of its coefficient of variation. A Gamma has 2."""
SURPRISING = 2.7
"""In standard errors: an offset that is beyond chance."""
SMALLEST_ATOM = 0.02
"""As a share of the configurations."""
SIMILAR_SCALES = 1.1
MOST_SHORTFALL = 0.9


@dataclasses.dataclass(frozen=True)
class Spread:
    centre: float
    """The mean of the run on which the interval is centred."""
    centre_variance: float
    """The simulation noise in it."""
    centre_freedom: float
    is_held: Bool[np.ndarray, " sources"]
    """The sources that are at their point estimates in that run. The others vary in it."""
    signal: float
    """The variance of the configurations' true means."""
    signal_error: float
    """The part of its standard error that is due to noise."""
    hidden: float
    """The standard error that the signal would have if it were zero, scaled as the sources are."""
    shares: Float[np.ndarray, " components"]
    """How the signal divides among the sources, and last their interaction."""
    scales: Float[np.ndarray, " sources"]
    """From each source's variance between instances to its variance in the estimate."""
    data_freedom: Float[np.ndarray, " sources"]
    instances: Float[np.ndarray, " components"]
    """Of each source, and last the distinct configurations."""
    shape: Shape
    centre_score: float
    centre_quantile: float
    """Where on the shape the centre stands."""
    median_offset: float
    """From the centre to the median, as far as the sources that are not held cause it."""
    offset: float
    """From the centre to the instances' median, as far as the held sources cause it: the plug-in bias, unscaled."""
    offset_score: float
    offset_error: float
    """The offset and its standard error, in standard deviations of the signal."""
    corrects_bias: bool
    acceleration: float
    """As in BCa: how the estimate's standard error grows with its value."""
    atoms: Float[np.ndarray, " atoms"]
    """Values that the means of many configurations have exactly, as at a kink or a jump."""
    limits: tuple[float, float] = (-np.inf, np.inf)
    """The KPI's range."""
    rare: RareEvents | None = None

    @property
    def parts(self) -> Float[np.ndarray, " components"]:
        """Each component's variance in the estimate, as a multiple of the signal."""
        return self.shares * part_scales(self.shares, self.scales)

    @property
    def held_scale(self) -> float:
        """From a bias between instances to the estimate's. Like a variance, it falls as one over the data."""
        held = self.shares[:-1] * self.is_held
        return float(held @ self.scales / held.sum() if held.any() else self.scales.min())

    @property
    def bias(self) -> float:
        """The plug-in bias that is corrected."""
        return self.shrunk_bias(SIGNIFICANT)

    def shrunk_bias(self, threshold: float) -> float:
        """The plug-in bias, as far as it exceeds so many standard errors."""
        if not self.corrects_bias or self.rare is not None:
            return 0.0
        return self.offset * self.held_scale * shrinkage(self.offset_score, self.offset_error, threshold)

    @property
    def estimate(self) -> float:
        if self.rare is not None:
            return self.rare.usual + self.rare.excess
        return float(np.clip(self.centre - self.bias, *self.limits))


def measure_spread(
    cells: Cells, sources: tuple[Source, ...], components: Components, centre: Cells | None, is_held: np.ndarray
) -> Spread:
    """`centre` is the run on which the interval is centred, if that is not the design itself."""
    units = np.array([source.units or np.inf for source in sources], float)
    scales = np.array([source.variance_scale for source in sources], float)
    shares = _signal_shares(components, scales)
    data_freedom = np.maximum(units - 1, 1)
    if not components.separable:
        # Any source may be the dominant one. With equal shares, these add up to the smallest data's freedom.
        data_freedom = np.full_like(units, data_freedom.min() / len(units))
        units = np.full_like(units, units.min())
    uses = [np.bincount(factor) for factor in (*cells.design.T, row_numbers(cells.design))]
    instances = np.array([np.count_nonzero(each) for each in uses], float)
    signal, hidden = _signal(components)
    if not components.separable:
        # Instances that recur make the configurations vary less than fresh draws would.
        count = len(cells.means)
        recurrence = np.array([each @ each / count - 1 for each in uses]) / max(1, count - 1)
        signal /= 1 - min(MOST_SHORTFALL, shares @ recurrence)

    # Effects of few instances vary less about their own mean than about the true one.
    deviation = np.sqrt(signal * (1 - shares @ (1 / instances)))
    at_centre = centre or cells
    is_positive = cells.means.min() > 0 and all(source.kind for source in sources)
    worth = min(instances[-1], 1 / (shares**2 @ (1 / instances)))
    shape = Shape.of(
        components.denoised,
        instances=worth,
        reliability=components.reliability,
        expected_skewness=SKEWNESS_OF_POSITIVES * min(1.0, deviation / cells.mean) if is_positive else 0.0,
    )
    median = float(shape.at(0.0))
    held_share = shares[:-1] @ is_held / shares[:-1].sum() if shares[:-1].any() else float(is_held.all())
    median_offset = (1 - held_share) * median
    position = median_offset + (at_centre.mean - cells.mean) / deviation if deviation else median
    from_instances = MEDIAN_VARIANCE * shares @ (np.append(is_held, True) / instances)
    from_noise = _noise_of_difference(cells, centre) / deviation**2 if deviation and centre else np.inf
    # As far as noise put the centre where it is, that says nothing of its place on the shape.
    denoised_position = median + (position - median) * from_instances / (from_instances + from_noise)
    centre_quantile = float(np.clip(denoised_position, shape.at(-CHANCE_OFFSET), shape.at(CHANCE_OFFSET)))
    centre_score = shape.score_of(centre_quantile)
    linear = linear_part(components, sources)
    slope = np.diff(shape.at(np.array([-CHANCE_OFFSET, CHANCE_OFFSET])))[0] / (2 * CHANCE_OFFSET)
    return Spread(
        centre=at_centre.mean,
        centre_variance=at_centre.noise_of_mean,
        centre_freedom=at_centre.noise_freedom,
        is_held=is_held,
        signal=signal,
        signal_error=float(np.hypot(hidden, components.cross_error)),
        hidden=hidden * float(shares @ part_scales(shares, scales)),
        shares=shares,
        scales=scales / (1 - 1 / np.maximum(units, 2)),  # A bootstrap's variance has the divisor n, not n - 1.
        data_freedom=data_freedom,
        instances=instances,
        shape=shape,
        centre_score=centre_score,
        centre_quantile=centre_quantile,
        median_offset=median_offset * deviation,
        offset=(median - position - slope * linear.chance_offset) * deviation,
        offset_score=centre_quantile - position - centre_score - linear.chance_offset,
        # Few instances leave their own spread uncertain, which makes large scores common.
        offset_error=float(np.sqrt(from_instances + from_noise) * _student_factor(worth - 1)),
        atoms=_atoms(cells),
        acceleration=linear.acceleration,
        corrects_bias={source.kind for source in itertools.compress(sources, is_held)} == {"bootstrap"},
    )


def with_more_data(spread: Spread, factors: np.ndarray) -> Spread:
    """The spread that the same design would be expected to show with `factors` times each source's data."""
    left = float(spread.shares @ part_scales(spread.shares, 1 / factors))
    return dataclasses.replace(
        spread,
        scales=spread.scales / factors,
        data_freedom=(spread.data_freedom + 1) * factors - 1,
        median_offset=spread.median_offset * left,
        acceleration=spread.acceleration * left**0.5,
    )


def shrinkage(value: float, error: float, threshold: float = SIGNIFICANT) -> float:
    """The part of an estimate to keep, where zero is likely: a non-negative garrote."""
    return 1 - (threshold * error / value) ** 2 if abs(value) > threshold * error else 0.0


def _signal(components: Components) -> tuple[float, float]:
    """The variance of the true means, and the standard error that noise alone would give it."""
    *main, interaction = components.unconstrained
    main_error = math.hypot(*components.noise_errors[:-1])
    if not main or main_error >= components.total_noise_error:
        return max(0.0, float(components.unconstrained.sum())), components.total_noise_error
    # Main effects are measured on many runs each, and show through noise that hides an interaction.
    kept = max(0.0, interaction) * shrinkage(interaction, components.noise_errors[-1])
    return max(0.0, float(sum(main) + kept)), main_error


def _signal_shares(components: Components, scales: np.ndarray) -> np.ndarray:
    if components.separable and components.variances.any():
        return components.variances / components.variances.sum()
    if not components.separable and scales.max() > SIMILAR_SCALES * scales.min():
        raise SuqError(
            "Subsampled submodels have their variances rescaled one by one, which needs a design that tells "
            "them apart. Use at least two stacks."
        )
    return np.append(np.full(len(scales), 1 / len(scales)), 0.0) if len(scales) else np.ones(1)


def _atoms(cells: Cells) -> np.ndarray:
    values, counts = np.unique(cells.means[cells.noise == 0], return_counts=True)
    return values[counts > max(1, SMALLEST_ATOM * len(cells.means))]


def _student_factor(freedom: float) -> float:
    return float(scipy.special.stdtrit(max(freedom, 1), scipy.special.ndtr(SURPRISING))) / SURPRISING


def _noise_of_difference(cells: Cells, centre: Cells) -> float:
    """Streams that the two runs share take their noise out of the difference between their means."""
    apart = cells.noise_of_mean + centre.noise_of_mean
    if cells.shared_noise is None or centre.shared_noise is None:
        return apart
    first = cells.mean_by_stream
    second = centre.mean_by_stream
    common = min(len(first), len(second))
    return max(0.0, apart - 2 * float(first[:common] @ second[:common]))
