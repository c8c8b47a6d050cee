"""What a design shows about how far the estimate may lie from the truth."""

import dataclasses
import itertools

import numpy as np
import scipy.special
from jaxtyping import Bool, Float, Shaped

from suq_jax.analysis.calibrated.linear_part import LinearPart
from suq_jax.analysis.calibrated.shape import FEW_INSTANCES, PerColumn, Shape
from suq_jax.analysis.cells import Cells
from suq_jax.analysis.columns import dot, quotient
from suq_jax.analysis.runs import Source, row_numbers
from suq_jax.analysis.variance.components import Components, part_scales
from suq_jax.core.errors import SuqError

SIGNIFICANT = 2.0
"""In standard errors. An interaction or a bias is shrunk to nothing at this size, and hardly at all when far larger."""
WITHOUT_MAIN_EFFECTS = 0.5
"""The same for an interaction, where no main effect shows."""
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
MISSED_SHOCKS = 10.0
"""How many times as noisy as the centre run's the design's replications must be, to hold shocks that it lacks."""
JUMP = 4.0
"""A gap between two clusters of means, in standard deviations within them."""
SIMILAR_SCALES = 1.1
MOST_SHORTFALL = 0.9


@dataclasses.dataclass(frozen=True)
class Spread:
    centre: PerColumn
    """The mean of the run on which the interval is centred."""
    centre_variance: PerColumn
    """The simulation noise in it."""
    centre_skewness: PerColumn
    centre_freedom: PerColumn
    is_held: Bool[np.ndarray, "sources columns"]
    """The sources that are at their point estimates in that run. The others vary in it."""
    signal: PerColumn
    """The variance of the configurations' true means."""
    signal_error: PerColumn
    """The part of its standard error that is due to noise."""
    hidden: PerColumn
    """The standard error that the signal would have if it were zero, scaled as the sources are."""
    shares: Float[np.ndarray, "components columns"]
    """How the signal divides among the sources, and last their interaction."""
    scales: Float[np.ndarray, "sources columns"]
    """From each source's variance between instances to its variance in the estimate."""
    data_freedom: Float[np.ndarray, "sources columns"]
    instances: Float[np.ndarray, "components columns"]
    """Of each source, and last the distinct configurations."""
    shape: Shape
    centre_score: PerColumn
    centre_quantile: PerColumn
    """Where on the shape the centre stands."""
    median_offset: PerColumn
    """From the centre to the median, as far as the sources that are not held cause it."""
    offset: PerColumn
    """From the centre to the instances' median, as far as the held sources cause it: the plug-in bias, unscaled."""
    offset_score: PerColumn
    offset_error: PerColumn
    """The offset and its standard error, in standard deviations of the signal."""
    corrects_bias: bool
    acceleration: PerColumn
    """As in BCa: how the estimate's standard error grows with its value."""
    atoms: Shaped[np.ndarray, " columns"]
    """None, or an array of values that the means of many configurations have exactly, as at a kink or a jump."""
    rare: Shaped[np.ndarray, " columns"]
    """None, or the `RareEvents`."""
    jumps: Bool[np.ndarray, " columns"]
    """Whether the true means fall in two clusters, far apart."""
    limits: tuple[float, float]
    """The KPI's range."""

    @property
    def parts(self) -> Float[np.ndarray, "components columns"]:
        """Each component's variance in the estimate, as a multiple of the signal."""
        return self.shares * part_scales(self.shares, self.scales)

    @property
    def varies_at_centre(self) -> Bool[np.ndarray, "components columns"]:
        return ~np.vstack([self.is_held, self.is_held.any(axis=0)])

    @property
    def is_rare(self) -> Bool[np.ndarray, " columns"]:
        return self.rare.astype(bool)

    @property
    def held_scale(self) -> PerColumn:
        """From a bias between instances to the estimate's. Like a variance, it falls as one over the data."""
        held = self.shares[:-1] * self.is_held
        return quotient(dot(held, self.scales), held.sum(axis=0), self.scales.min(axis=0, initial=np.inf))

    @property
    def bias(self) -> PerColumn:
        """The plug-in bias that is corrected."""
        return self.shrunk_bias(SIGNIFICANT)

    def shrunk_bias(self, threshold: float) -> PerColumn:
        """The plug-in bias, as far as it exceeds so many standard errors."""
        if not self.corrects_bias:
            return np.zeros_like(self.centre)
        bias = self.offset * self.held_scale * shrinkage(self.offset_score, self.offset_error, threshold)
        return np.where(self.is_rare | self.jumps, 0.0, bias)

    @property
    def estimate(self) -> PerColumn:
        estimate = np.clip(self.centre - self.bias, *self.limits)
        estimate[self.is_rare] = [rare.usual + rare.excess for rare in self.rare[self.is_rare]]
        return estimate


def measure_spread(
    cells: Cells,
    sources: tuple[Source, ...],
    components: Components,
    linear: LinearPart,
    centre: Cells | None,
    is_held: Bool[np.ndarray, " sources"],
    limits: tuple[float, float],
) -> Spread:
    """`centre` is the run on which the interval is centred, if that is not the design itself."""
    columns = cells.means.shape[1]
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
        signal = signal / (1 - np.minimum(MOST_SHORTFALL, recurrence @ shares))

    # Effects of few instances vary less about their own mean than about the true one.
    deviation = np.sqrt(signal * (1 - 1 / instances @ shares))
    at_centre = centre or cells
    # Shocks that the larger design met, and the centre run did not, leave only the design to go by.
    expected_noise = cells.noise.mean(axis=0) * cells.counts.mean() / at_centre.counts.sum()
    signal_error = np.hypot(hidden, components.cross_error)
    noise_matters = expected_noise > signal - SURPRISING * signal_error
    missed_shocks = noise_matters & (expected_noise > MISSED_SHOCKS * at_centre.noise_of_mean)
    centre_mean = np.where(missed_shocks, cells.mean, at_centre.mean)
    is_positive = (cells.means.min(axis=0) > 0) & (limits[0] == 0 and all(source.kind for source in sources))
    variation = np.where(is_positive, np.minimum(1.0, quotient(deviation, cells.mean)), 0.0)
    worth = np.minimum(instances[-1], 1 / (1 / instances @ shares**2))
    shape = Shape.of(
        components.denoised,
        instances=worth,
        reliability=components.reliability,
        expected_skewness=SKEWNESS_OF_POSITIVES * variation,
    )
    median = shape.at(0.0)
    held_share = quotient(is_held @ shares[:-1], shares[:-1].sum(axis=0), float(is_held.all()))
    median_offset = (1 - held_share) * median
    position = median_offset + quotient(centre_mean - cells.mean, deviation, median - median_offset)
    from_instances = MEDIAN_VARIANCE * (np.append(is_held, True) / instances) @ shares
    from_noise = quotient(_noise_of_difference(cells, centre), deviation**2, np.inf) if centre else np.inf
    from_noise = np.where(missed_shocks, np.inf, from_noise)
    # As far as noise put the centre where it is, that says nothing of its place on the shape.
    denoised_position = median + (position - median) * quotient(from_instances, from_instances + from_noise)
    lowest, highest = shape.at(np.array([[-CHANCE_OFFSET], [CHANCE_OFFSET]]))
    centre_quantile = np.clip(denoised_position, lowest, highest)
    centre_score = shape.score_of(centre_quantile)
    slope = (highest - lowest) / (2 * CHANCE_OFFSET)

    centre_skewness, centre_freedom = np.where(missed_shocks, cells.noise_shape, at_centre.noise_shape)

    def for_each_column(values: np.ndarray) -> np.ndarray:
        return np.repeat(values[:, None], columns, axis=1)

    return Spread(
        centre=centre_mean,
        centre_variance=np.where(missed_shocks, cells.noise_of_mean, at_centre.noise_of_mean),
        centre_skewness=centre_skewness,
        centre_freedom=centre_freedom,
        is_held=for_each_column(is_held),
        signal=signal,
        signal_error=signal_error,
        hidden=hidden * dot(shares, part_scales(shares, scales[:, None])),
        shares=shares,
        # A bootstrap's variance has the divisor n, not n - 1.
        scales=for_each_column(scales / (1 - 1 / np.maximum(units, 2))),
        data_freedom=for_each_column(data_freedom),
        instances=for_each_column(instances),
        shape=shape,
        centre_score=centre_score,
        centre_quantile=centre_quantile,
        median_offset=median_offset * deviation,
        offset=(median - position - slope * linear.chance_offset) * deviation,
        offset_score=centre_quantile - position - centre_score - linear.chance_offset,
        # Few instances leave their own spread uncertain, which makes large scores common.
        offset_error=np.sqrt(from_instances + from_noise) * _student_factor(worth - 1),
        atoms=_atoms(cells),
        rare=np.full(columns, None),
        jumps=(_jump(components.denoised) ** 2 > JUMP * cells.noise.max(axis=0)) & (worth >= FEW_INSTANCES),
        limits=limits,
        acceleration=linear.acceleration,
        corrects_bias={source.kind for source in itertools.compress(sources, is_held)} == {"bootstrap"},
    )


def with_more_data(spread: Spread, factors: Float[np.ndarray, " sources"]) -> Spread:
    """The spread that the same design would be expected to show with `factors` times each source's data."""
    factors = factors[:, None]
    left = dot(spread.shares, part_scales(spread.shares, 1 / factors))
    return dataclasses.replace(
        spread,
        scales=spread.scales / factors,
        data_freedom=(spread.data_freedom + 1) * factors - 1,
        median_offset=spread.median_offset * left,
        acceleration=spread.acceleration * left**0.5,
    )


def shrinkage(value: PerColumn, error: PerColumn, threshold: PerColumn | float = SIGNIFICANT) -> PerColumn:
    """The part of an estimate to keep, where zero is likely: a non-negative garrote."""
    return 1 - np.minimum(1.0, quotient(threshold * error, np.abs(value), 1.0)) ** 2


def _signal(components: Components) -> tuple[PerColumn, PerColumn]:
    """The variance of the true means, and the standard error that noise alone would give it."""
    main = components.unconstrained[:-1]
    interaction = components.unconstrained[-1]
    main_error = np.hypot.reduce(components.noise_errors[:-1], initial=0)
    # Main effects are measured on many runs each, and show through noise that hides an interaction.
    # An interaction is seldom large beside them, so it needs clear evidence, unless they are all but absent.
    threshold = np.where(main.sum(axis=0) > SIGNIFICANT * main_error, SIGNIFICANT, WITHOUT_MAIN_EFFECTS)
    kept = np.maximum(0.0, interaction) * shrinkage(interaction, components.noise_errors[-1], threshold)
    is_whole = (main_error >= components.total_noise_error) | (not len(main))
    signal = main.sum(axis=0) + np.where(is_whole, interaction, kept)
    return np.maximum(0.0, signal), np.where(is_whole, components.total_noise_error, main_error)


def _signal_shares(components: Components, scales: np.ndarray) -> Float[np.ndarray, "components columns"]:
    equal = np.append(np.full(len(scales), 1 / len(scales)), 0.0)[:, None] if len(scales) else np.ones((1, 1))
    if components.separable:
        return quotient(components.variances, components.variances.sum(axis=0), equal)
    if scales.max() > SIMILAR_SCALES * scales.min():
        raise SuqError(
            "Subsampled submodels have their variances rescaled one by one, which needs a design that tells "
            "them apart. Use at least two stacks."
        )
    return np.repeat(equal, len(components.noise), axis=1)


def _atoms(cells: Cells) -> Shaped[np.ndarray, " columns"]:
    fewest = max(1, SMALLEST_ATOM * len(cells.means))
    is_exact = cells.noise == 0
    atoms = np.full(cells.means.shape[1], None)
    for column in np.flatnonzero(is_exact.sum(axis=0) > fewest):
        values, counts = np.unique(cells.means[is_exact[:, column], column], return_counts=True)
        atoms[column] = values[counts > fewest] if counts.max() > fewest else None
    return atoms


def _jump(values: Float[np.ndarray, "configurations columns"]) -> PerColumn:
    """The gap between two clusters of the values, or zero if they have none."""
    fewest = max(2, round(SMALLEST_ATOM * len(values)))
    if len(values) < 2 * fewest:
        return np.zeros(values.shape[1])
    ordered = np.sort(values.T, axis=1)
    gaps = np.diff(ordered[:, fewest - 1 : 1 - fewest], axis=1)
    is_below = np.arange(len(values)) < fewest + gaps.argmax(axis=1)[:, None]
    share = is_below.mean(axis=1)
    between = (ordered * is_below).mean(axis=1) ** 2 / (share * (1 - share))  # The values are centred.
    widest = gaps.max(axis=1)
    return np.where(widest**2 > JUMP**2 * (ordered.var(axis=1) - between), widest, 0.0)


def _student_factor(freedom: PerColumn) -> PerColumn:
    return scipy.special.stdtrit(np.maximum(freedom, 1), scipy.special.ndtr(SURPRISING)) / SURPRISING


def _noise_of_difference(cells: Cells, centre: Cells) -> PerColumn:
    """Streams that the two runs share take their noise out of the difference between their means."""
    apart = cells.noise_of_mean + centre.noise_of_mean
    if cells.mean_by_stream is None or centre.mean_by_stream is None:
        return apart
    assert cells.streams is not None
    assert centre.streams is not None
    _, first, second = np.intersect1d(cells.streams, centre.streams, assume_unique=True, return_indices=True)
    return np.maximum(0.0, apart - 2 * dot(cells.mean_by_stream[first], centre.mean_by_stream[second]))
