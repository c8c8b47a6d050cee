"""The variance that each source adds to a configuration's true mean, and those means with the noise taken out.

`minque` has the model and its equations. The factors are the sources; what they leave is their interaction.
"""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from suq_jax.analysis.runs import Cells, centred, merge_repeats, row_numbers
from suq_jax.analysis.variance.minque import Equations, Factor, one_pass, reml

MAX_REML_LEVELS = 800
"""Over all factors. Beyond it the one-pass estimate stands, which so many instances make precise."""
MANY_REPEATS = 0.25
"""If this share of the configurations recur in other blocks, the interaction is a factor and not the residual."""
FEW_BLOCKS = 8
"""Fewer cannot show by their scatter how uncertain the residual is."""
BACKFITTING_SWEEPS = 12


@dataclasses.dataclass(frozen=True)
class Components:
    """Each array has the sources and then their interaction; or, if they cannot be told apart, just their total."""

    separable: bool
    variances: Float[np.ndarray, " components"]
    """None is negative."""
    unconstrained: Float[np.ndarray, " components"]
    """The same without that limit, which would push every small component upwards."""
    errors: Float[np.ndarray, " components"]
    """Their standard errors, as estimates for the distributions that the instances were drawn from."""
    noise_errors: Float[np.ndarray, " components"]
    """What would be left of those if the components were zero."""
    freedom: Float[np.ndarray, " components"]
    """The degrees of freedom behind each."""
    noise: float
    """The simulation noise in one configuration's mean that its block does not share."""
    total_noise_error: float
    """The standard error of the components' sum, if they were zero."""
    cross_error: float
    """What noise adds to that error in proportion to the signal."""
    denoised: Float[np.ndarray, " configurations"]
    """The configurations' true means, as far as they can be known, less their average."""
    reliability: float
    """The part of the true means' variance that `denoised` explains."""
    design: Int[np.ndarray, "configurations sources"]
    """That of `denoised`, in which repeats are merged."""

    def in_units(self, unit: float) -> "Components":
        names = ("variances", "unconstrained", "errors", "noise_errors", "noise", "total_noise_error", "cross_error")
        variances = {name: getattr(self, name) * unit**2 for name in names}
        return dataclasses.replace(self, denoised=self.denoised * unit, **variances)


@dataclasses.dataclass(frozen=True)
class _Fit:
    """The unknowns are the factors and then, unless it has no signal, the residual."""

    factors: list[Factor]
    equations: Equations
    effects: list[np.ndarray]
    """By configuration, for each factor."""
    residuals: np.ndarray
    residual_noise: float
    residual_freedom: float


def fit_components(cells: Cells) -> Components:
    cells = merge_repeats(cells)
    # In units of the means' own spread, so that no fourth power overflows.
    unit = float(np.ptp(cells.means) + np.sqrt(cells.noise.max())) or 1.0
    shared = None if cells.shared_noise is None else cells.shared_noise / unit
    standard = dataclasses.replace(
        cells, means=centred(cells.means) / unit, noise=cells.noise / unit**2, shared_noise=shared
    )
    return _standard_components(standard).in_units(unit)


def _standard_components(cells: Cells) -> Components:
    count, sources = cells.design.shape
    levels = [np.unique(column, return_inverse=True)[1] for column in cells.design.T]
    if count < 2:
        zeros = np.zeros(sources + 1)
        return Components(
            sources < 2, zeros, zeros, zeros, zeros, zeros + 1, cells.noise[0], 0.0, 0.0, np.zeros(1), 1.0, cells.design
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
        arrays = ("variances", "unconstrained", "errors", "noise_errors")
        no_interaction: dict[str, Any] = {name: np.append(getattr(components, name), 0.0) for name in arrays}
        return dataclasses.replace(components, freedom=np.append(components.freedom, 1.0), **no_interaction)
    return components


def part_scales(shares: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The sources' scales, then the interaction's, taken to lie between pairs in proportion to their shares."""
    weights = shares[:-1] + 1e-6
    pairs = np.triu(np.outer(weights, weights), 1)
    return np.append(scales, scales @ pairs @ scales / pairs.sum() if len(scales) > 1 else 1.0)


def _fit(cells: Cells, factors: list[Factor], *, has_residual: bool) -> _Fit | None:
    """None if the design cannot tell the factors apart."""
    y = centred(cells.means)
    blocks = cells.blocks if cells.blocks is not None and 0 < cells.blocks.max() < len(y) / 2 + 1 else None
    effects = factors if blocks is None else [*factors, blocks]
    unknowns = len(factors) + has_residual
    if any(factor.max() == 0 or (has_residual and np.bincount(factor).max() == 1) for factor in factors):
        return None
    if effects and sum(effect.max() + 1 for effect in effects) <= MAX_REML_LEVELS:
        if (fitted := reml(factors, blocks, y, cells.noise_root(), unknowns)) is None:
            return None
        equations, variances, residual = fitted
    else:
        equations = one_pass(
            factors, 0 * row_numbers(cells.design) if blocks is None else blocks, y, cells.noise_root()
        )
        if not equations.of(range(unknowns)).is_regular:
            return None
        *of_factors, residual = equations.solve(equations.observed)
        variances = np.append(of_factors, np.full(len(effects) - len(factors), np.inf))
    freedom = max(1.0, equations.system[-1, -1])
    residual_noise = max(0.0, (equations.inverse @ equations.noise)[-1])
    predicted, residuals = _backfit(y, effects, variances, residual)
    return _Fit(factors, equations.of(range(unknowns)), predicted[: len(factors)], residuals, residual_noise, freedom)


def _backfit(
    y: np.ndarray, effects: Sequence[Factor], variances: np.ndarray, residual: float
) -> tuple[list[np.ndarray], np.ndarray]:
    """The best linear predictions of each factor's effects, and the residuals."""
    fitted = [np.zeros(len(y)) for _ in effects]
    residuals = y.copy()
    uses = [np.bincount(effect) for effect in effects]
    for _ in range(BACKFITTING_SWEEPS):
        for index in np.argsort(-variances)[: np.count_nonzero(variances)]:
            residuals += fitted[index]
            shrunk = np.bincount(effects[index], residuals) / (uses[index] + residual / variances[index])
            fitted[index] = shrunk[effects[index]]
            residuals -= fitted[index]
    return fitted, centred(residuals)


def _components(cells: Cells, fit: _Fit, separable: bool) -> Components:
    equations = fit.equations
    inverse = equations.inverse
    signal = equations.observed - equations.noise
    variances = equations.solve(signal)
    count = len(cells.means)
    noise = fit.residual_noise
    has_residual = len(variances) > len(fit.factors)
    in_residual = variances[-1] if has_residual else 0.0
    kept = in_residual / (in_residual + noise) if in_residual else 0.0
    main_effects = sum(fit.effects, np.zeros(count))
    denoised = centred(main_effects + np.sqrt(kept) * fit.residuals)
    explained = np.var(main_effects + kept * fit.residuals)

    sizes = np.array([*(factor.max() + 1.0 for factor in fit.factors), count])[: len(variances)]
    freedom = np.append(sizes[: len(fit.factors)] - 1, fit.residual_freedom)[: len(sizes)]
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
    block_count = np.inf if cells.blocks is None else cells.blocks.max() + 1
    lasting = np.abs(inverse @ equations.noise) * np.sqrt(2 * estimation) if block_count < FEW_BLOCKS else 0 * sizes
    noise_errors = np.hypot(noise_errors, lasting / np.sqrt(block_count))

    parts = [*fit.effects, fit.residuals][: len(sizes)]
    # Predictions are shrunk, so each is first given the variance of what it predicts.
    cross_errors = np.array([_cross_error(cells, part) / (part.std() or 1.0) for part in parts]) * np.sqrt(variances)
    if has_residual:
        cross_errors[-1] *= np.sqrt(count * unevenness / fit.residual_freedom)
    sampled = variances + in_residual * np.where(carried < 1, carried, 0)
    # Heavy-tailed effects make a variance less certain than the normal model says.
    widening = np.array([1 + _excess_kurtosis(part) / 2 for part in parts])
    errors = np.sqrt(2 * sampled**2 * widening / freedom + cross_errors**2 + noise_errors**2)
    return Components(
        separable=separable,
        variances=variances,
        unconstrained=inverse @ signal,
        errors=errors,
        noise_errors=noise_errors,
        freedom=freedom / widening,
        noise=noise,
        total_noise_error=float(np.hypot(total_noise_error, lasting.sum() / np.sqrt(block_count))),
        cross_error=_cross_error(cells, denoised),
        denoised=denoised,
        design=cells.design,
        reliability=float(min(1.0, explained / variances.sum())) if variances.any() else 0.0,
    )


def _cross_error(cells: Cells, effects: np.ndarray) -> float:
    """The standard error that noise gives the variance of `effects`, by its product with them."""
    if cells.shared_noise is None or cells.blocks is None:
        return 2 * float(np.sqrt(effects**2 @ cells.noise)) / len(effects)
    within_blocks = effects - (np.bincount(cells.blocks, effects) / np.bincount(cells.blocks))[cells.blocks]
    return 2 * float(np.linalg.norm(within_blocks @ cells.shared_noise)) / len(effects)


def _unevenness(cells: Cells, fit: _Fit) -> float:
    """How much more the residual sum of squares varies than it would with even, independent noise."""
    squares = fit.residuals**2
    if cells.blocks is not None and cells.blocks.max() + 1 >= FEW_BLOCKS:
        squares = np.bincount(cells.blocks, squares)
    if not squares.any():
        return 1.0
    return max(1.0, float(squares.var() / squares.mean() ** 2 / len(squares) * fit.residual_freedom / 2))


def _excess_kurtosis(effects: np.ndarray) -> float:
    squares = centred(effects) ** 2
    return max(0.0, float(np.mean((squares / squares.mean()) ** 2) - 3)) if squares.any() else 0.0
