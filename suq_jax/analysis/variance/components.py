"""The variance that each source adds to a configuration's true mean, and those means with the noise taken out.

`minque` has the model and its equations. The factors are the sources; what they leave is their interaction.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any, Self

import numpy as np
from jaxtyping import Float, Int

from suq_jax.analysis.cells import Cells
from suq_jax.analysis.columns import adder, centred, dot, join_columns, quotient, take_columns
from suq_jax.analysis.runs import row_numbers
from suq_jax.analysis.variance.minque import ByUnknown, Centring, Factor, System, floored_residual, reml
from suq_jax.analysis.variance.noise import ByConfiguration

MAX_REML_LEVELS = 800
"""Over all factors. Beyond it the one-pass estimate stands, which so many instances make precise."""
MANY_REPEATS = 0.25
"""If this share of the configurations recur in other blocks, the interaction is a factor and not the residual."""
FEW_BLOCKS = 8
"""Fewer cannot show by their scatter how uncertain the residual is."""
FEW_RESIDUALS = 0.1
"""As a share of the configurations."""
BACKFITTING_SWEEPS = 12
MOST_OWN_WEIGHTS = 24
WEIGHT_GROUPS = 4
"""Beyond so many columns, those with a like ratio of signal to noise share their weights, in so many groups."""


@dataclasses.dataclass(frozen=True)
class Components:
    """The components are the sources and then their interaction; or, if they cannot be told apart, just their total."""

    separable: bool
    variances: Float[np.ndarray, "components columns"]
    """None is negative."""
    unconstrained: Float[np.ndarray, "components columns"]
    """The same without that limit, which would push every small component upwards."""
    errors: Float[np.ndarray, "components columns"]
    """Their standard errors, as estimates for the distributions that the instances were drawn from."""
    noise_errors: Float[np.ndarray, "components columns"]
    """What would be left of those if the components were zero."""
    freedom: Float[np.ndarray, "components columns"]
    """The degrees of freedom behind each."""
    noise: Float[np.ndarray, " columns"]
    """The simulation noise in one configuration's mean that its block does not share."""
    total_noise_error: Float[np.ndarray, " columns"]
    """The standard error of the components' sum, if they were zero."""
    cross_error: Float[np.ndarray, " columns"]
    """What noise adds to that error in proportion to the signal."""
    denoised: ByConfiguration
    """The configurations' true means, as far as they can be known, less their average."""
    reliability: Float[np.ndarray, " columns"]
    """The part of the true means' variance that `denoised` explains."""

    def in_units(self, units: Float[np.ndarray, " columns"]) -> Self:
        names = ("variances", "unconstrained", "errors", "noise_errors", "noise", "total_noise_error", "cross_error")
        variances = {name: getattr(self, name) * units**2 for name in names}
        return dataclasses.replace(self, denoised=self.denoised * units, **variances)


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The unknowns are the factors and then, unless it has no signal, the residual."""

    factors: list[Factor]
    system: System
    observed: ByUnknown
    noise: ByUnknown
    """The part of `observed` that is simulation noise."""
    effects: list[ByConfiguration]
    """For each factor."""
    residuals: ByConfiguration
    residual_noise: Float[np.ndarray, " columns"]
    residual_freedom: float
    leakage: Float[np.ndarray, " columns"]
    """The standard error that the factors give the residual's variance, by passing for it."""


def fit_components(cells: Cells) -> Components:
    """The repeats in `cells` must be merged."""
    # In units of the means' own spread, so that no fourth power overflows.
    units = np.ptp(cells.means, axis=0) + np.sqrt(cells.noise.max(axis=0))
    units[units == 0] = 1.0
    standard = dataclasses.replace(
        cells, means=centred(cells.means) / units, covariance=cells.covariance.in_units(units)
    )
    groups = _weight_groups(standard)
    fitted = join_columns([_standard_components(standard.of_columns(group)) for group in groups])
    return take_columns(fitted, np.argsort(np.concatenate(groups))).in_units(units)


def part_scales(
    shares: Float[np.ndarray, "components columns"], scales: Float[np.ndarray, "sources columns_or_1"]
) -> Float[np.ndarray, "components columns"]:
    """The sources' scales, then the interaction's, taken to lie between pairs in proportion to their shares."""
    weights = shares[:-1] + 1e-6
    between = _over_pairs(weights * scales) / _over_pairs(weights) if len(scales) > 1 else np.ones(shares.shape[1])
    return np.vstack([np.broadcast_to(scales, (len(scales), len(between))), between])


def _over_pairs(values: ByUnknown) -> Float[np.ndarray, " columns"]:
    """The sum of the products of every two rows."""
    return dot(values[1:], np.cumsum(values[:-1], axis=0))


def _weight_groups(cells: Cells) -> list[Int[np.ndarray, " group"]]:
    configurations, columns = cells.means.shape
    if columns <= MOST_OWN_WEIGHTS:
        return list(np.arange(columns)[:, None])
    blocks = np.zeros(configurations, int) if (used := _blocks(cells)) is None else used
    *by_level, total = Centring(list(cells.design.T), blocks).of(cells.means)
    return np.array_split(np.argsort(quotient(sum(by_level), total), kind="stable"), WEIGHT_GROUPS)


def _standard_components(cells: Cells) -> Components:
    count, sources = cells.design.shape
    levels = [np.unique(column, return_inverse=True)[1] for column in cells.design.T]
    if count < 2:
        zeros = np.zeros((sources + 1, cells.means.shape[1]))
        return Components(
            sources < 2,
            zeros,
            zeros,
            zeros,
            zeros,
            zeros + 1,
            cells.noise[0],
            zeros[0],
            zeros[0],
            zeros[:1],
            zeros[0] + 1,
        )
    combinations = row_numbers(cells.design)
    recur = combinations.max() + 1 <= (1 - MANY_REPEATS) * count
    if sources == 1:
        fit = _fit(cells, levels if recur else [], has_residual=not recur) or _fit(cells, [], has_residual=True)
    else:
        fit = _fit(cells, [*levels, combinations] if recur else levels, has_residual=not recur)
    separable = fit is not None or sources == 1
    fit = fit or _fit(cells, [], has_residual=True)
    assert fit is not None
    components = _components(cells, fit, separable)
    if sources > 1 and separable:
        # An interaction is seen only through the instances drawn of its two sources.
        from_instances = components.variances[-1] * np.sqrt(4 / np.mean([level.max() for level in levels]))
        components.errors[-1] = np.hypot(components.errors[-1], from_instances)
    if sources == 1:
        no_interaction = {"variances": 0, "unconstrained": 0, "errors": 0, "noise_errors": 0, "freedom": 1}
        padded: dict[str, Any] = {
            name: np.insert(getattr(components, name), 1, value, axis=0) for name, value in no_interaction.items()
        }
        return dataclasses.replace(components, **padded)
    return components


def _blocks(cells: Cells) -> Factor | None:
    """Unless they are too few or too small to have effects of their own."""
    return cells.blocks if cells.blocks is not None and 0 < cells.blocks.max() < len(cells.means) / 2 + 1 else None


def _fit(cells: Cells, factors: list[Factor], *, has_residual: bool) -> _Fit | None:
    """None if the design cannot tell the factors apart."""
    y = cells.means
    blocks = _blocks(cells)
    effects = factors if blocks is None else [*factors, blocks]
    unknowns = list(range(len(factors) + has_residual))
    if any(factor.max() == 0 or (has_residual and np.bincount(factor).max() == 1) for factor in factors):
        return None
    if effects and sum(effect.max() + 1 for effect in effects) <= MAX_REML_LEVELS:
        wanted = [*range(len(factors)), len(effects)]
        if (weights := reml(effects, y, wanted, len(unknowns))) is None:
            return None
        observed = weights.of(y)
        theta = weights.system.solve(observed)
        variances = theta[:-1]
        residual = floored_residual(theta, wanted)
        system = weights.system.of(wanted)
        observed = observed[wanted]
        noise = cells.covariance.in_forms(weights)[wanted]
        # REML's own standard error, less that of so many free residuals.
        leakage = residual * np.sqrt(2 * max(0.0, system.inverse[-1, -1] - 1 / max(1.0, system.matrix[-1, -1])))
    else:
        centring = Centring(factors, np.zeros(len(y), int) if blocks is None else blocks)
        system = centring.system
        if not system.of(unknowns).is_regular:
            return None
        observed = centring.of(y)
        theta = system.solve(observed)
        variances = np.vstack([theta[:-1], np.full((len(effects) - len(factors), y.shape[1]), np.inf)])
        residual = theta[-1]
        noise = cells.covariance.in_forms(centring)
        # The factors' chance correlations in the design, which few stacks magnify.
        magnified = max(0.0, system.matrix[-1, -1] * system.inverse[-1, -1] - 1) * (1 - 1 / max(1, len(factors)))
        leakage = np.sqrt((4 * _over_pairs(theta[:-1]) + 2 * magnified * theta[:-1].sum(axis=0) ** 2) / len(y))
    predicted, residuals = _backfit(y, effects, variances, residual)
    return _Fit(
        factors=factors,
        system=system.of(unknowns),
        observed=observed[unknowns],
        noise=noise[unknowns],
        effects=predicted[: len(factors)],
        residuals=residuals,
        residual_noise=np.maximum(0.0, system.inverse[-1] @ noise),
        residual_freedom=max(1.0, system.matrix[-1, -1]),
        leakage=leakage,
    )


def _backfit(
    y: ByConfiguration, effects: Sequence[Factor], variances: ByUnknown, residual: Float[np.ndarray, " columns"]
) -> tuple[list[ByConfiguration], ByConfiguration]:
    """The best linear predictions of each factor's effects, and the residuals."""
    adders = [adder(effect) for effect in effects]
    uses = [np.bincount(effect)[:, None] for effect in effects]
    shrinkages = [1 / (each + quotient(residual, own, np.inf)) for each, own in zip(uses, variances, strict=True)]
    fitted = [np.zeros_like(each) for each in shrinkages]
    residuals = y.copy()
    for _ in range(BACKFITTING_SWEEPS):
        for index in np.argsort(-variances.sum(axis=1))[: np.count_nonzero(variances.any(axis=1))]:
            better = (adders[index] @ residuals + uses[index] * fitted[index]) * shrinkages[index]
            residuals -= (better - fitted[index])[effects[index]]
            fitted[index] = better
    return [each[effect] for each, effect in zip(fitted, effects, strict=True)], centred(residuals)


def _components(cells: Cells, fit: _Fit, separable: bool) -> Components:
    inverse = fit.system.inverse
    signal = fit.observed - fit.noise
    variances = fit.system.solve(signal)
    count = len(cells.means)
    noise = fit.residual_noise
    has_residual = len(variances) > len(fit.factors)
    in_residual = variances[-1] if has_residual else np.zeros_like(noise)
    kept = quotient(in_residual, in_residual + noise)
    main_effects = sum(fit.effects, np.zeros_like(fit.residuals))
    denoised = centred(main_effects + np.sqrt(kept) * fit.residuals)
    explained = np.var(main_effects + kept * fit.residuals, axis=0)

    sizes = np.array([*(factor.max() + 1.0 for factor in fit.factors), count])[: len(variances), None]
    freedom = np.append(sizes[: len(fit.factors)] - 1, fit.residual_freedom)[: len(sizes), None]
    # A factor's level means carry the residual's variance, spread over the uses of each level.
    carried = sizes / count
    unevenness = _unevenness(cells, fit)
    # The noise's own estimate is uncertain too: once for all factors if streams are independent, else for each.
    estimation = 1 + 1 / max(1.0, cells.counts.mean() - 1)
    noise_errors = noise * carried * np.sqrt(2 / freedom)
    if cells.blocks is not None:
        noise_errors *= np.sqrt(estimation)
    elif has_residual:
        noise_errors[-1] *= np.sqrt(estimation)
    if has_residual:
        noise_errors[-1] *= np.sqrt(unevenness)
    total_noise_error = noise * np.sqrt(2 * estimation * unevenness / count)
    # Streams that most configurations share leave noise that does not average out over the instances.
    if cells.blocks is not None and (block_count := cells.blocks.max() + 1) < FEW_BLOCKS:
        lasting = np.abs(inverse @ fit.noise) * np.sqrt(2 * estimation / block_count)
        noise_errors = np.hypot(noise_errors, lasting)
        total_noise_error = np.hypot(total_noise_error, lasting.sum(axis=0))

    parts = [*fit.effects, fit.residuals][: len(sizes)]
    # Predictions are shrunk, so each is first given the variance of what it predicts.
    cross_errors = np.array([quotient(_cross_error(cells, part), part.std(axis=0)) for part in parts])
    cross_errors *= np.sqrt(variances)
    if has_residual:
        cross_errors[-1] *= np.sqrt(count * unevenness / fit.residual_freedom)
    sampled = variances + in_residual * np.where(carried < 1, carried, 0)
    # Heavy-tailed effects make a variance less certain than the normal model says.
    widening = np.array([1 + _excess_kurtosis(part) / 2 for part in parts])
    errors = np.sqrt(2 * sampled**2 * widening / freedom + cross_errors**2 + noise_errors**2)
    freedom = freedom / widening
    if has_residual:
        errors[-1] = np.hypot(errors[-1], fit.leakage)
        if fit.residual_freedom < FEW_RESIDUALS * count:
            # The levels leave hardly any residuals, so their variance is a difference of large sums, and symmetric.
            freedom[-1] = count
    return Components(
        separable=separable,
        variances=variances,
        unconstrained=inverse @ signal,
        errors=errors,
        noise_errors=noise_errors,
        freedom=freedom,
        noise=noise,
        total_noise_error=total_noise_error,
        cross_error=_cross_error(cells, denoised),
        denoised=denoised,
        reliability=np.minimum(1.0, quotient(explained, variances.sum(axis=0))),
    )


def _cross_error(cells: Cells, effects: ByConfiguration) -> Float[np.ndarray, " columns"]:
    """The standard error that noise gives the variance of `effects`, by its product with them."""
    if cells.blocks is not None:
        effects = effects - (adder(cells.blocks) @ effects / np.bincount(cells.blocks)[:, None])[cells.blocks]
    return 2 * np.sqrt(cells.covariance.of_sum(effects)) / len(effects)


def _unevenness(cells: Cells, fit: _Fit) -> Float[np.ndarray, " columns"]:
    """How much more the residual sum of squares varies than it would with even, independent noise."""
    squares = fit.residuals**2
    if cells.blocks is not None and cells.blocks.max() + 1 >= FEW_BLOCKS:
        squares = adder(cells.blocks) @ squares
    relative = quotient(squares.var(axis=0), squares.mean(axis=0) ** 2)
    return np.maximum(1.0, relative / len(squares) * fit.residual_freedom / 2)


def _excess_kurtosis(effects: ByConfiguration) -> Float[np.ndarray, " columns"]:
    squares = centred(effects) ** 2
    return np.maximum(0.0, quotient(len(squares) * dot(squares, squares), squares.sum(axis=0) ** 2) - 3)
