"""Crossed random effects: the variance that each source adds to a configuration's mean.

The model is  y = mu + sum_l Z_l u_l + e,  where u_l holds an effect for each instance of source l, with variance
theta_l, and e (interaction and noise) has variance theta_0. For any weight matrix P that removes the mean,

    E ||Z_k' P y||^2 = sum_l theta_l ||Z_k' P Z_l||^2        (Z_0 = I),

a small linear system for theta (Rao's MINQUE). With P the plain centring it takes one pass over the configurations.
Iterating with P from the current estimate gives REML, whose cost is cubic in the instances, not the configurations.
"""

import dataclasses

import numpy as np
import scipy.linalg
import scipy.optimize
import scipy.sparse

from suq_jax.analysis.runs import Cells, centred, merge_repeats

MAX_REML_INSTANCES = 1500
"""Over all sources. Beyond it the one-pass estimate stands, which so many instances make precise."""
MAX_ITERATIONS = 8
TOLERANCE = 2e-3
MIN_RESIDUAL = 1e-4
"""Keeps the weights finite for an exactly additive model. The estimates are unbiased under any weights."""


@dataclasses.dataclass(frozen=True)
class Components:
    variances: np.ndarray
    """Each source's, then the residual's. None is negative."""
    unconstrained: np.ndarray
    """The same without that limit, which would push every small component upwards."""
    errors: np.ndarray
    """Their standard errors, as estimates for the distributions that the instances were drawn from."""
    freedom: np.ndarray
    """The degrees of freedom behind each."""
    noise: float
    """The part of the residual that is simulation noise."""

    @property
    def interaction(self) -> float:
        return max(0.0, self.variances[-1] - self.noise) if len(self.variances) > 2 else 0.0


def fit_components(cells: Cells) -> Components | None:
    """The variance components, or None if the design cannot tell its sources apart."""
    cells = merge_repeats(cells)
    y, noise = centred(cells.means), float(cells.noise.mean())
    levels = [np.unique(column, return_inverse=True)[1] for column in cells.design.T]
    sizes = np.array([level.max() + 1 for level in levels], int)
    total = float(y @ y) / max(1, len(y) - 1)
    freedom = np.append(sizes - 1.0, len(y) - 1.0)
    if len(levels) < 2:
        variances = np.array([max(0.0, total - noise)] * len(levels) + [noise])
        errors = np.array([total * np.sqrt(2 / max(1, len(y) - 1))] * len(levels) + [0.0])
        return Components(variances, variances, errors, np.maximum(freedom, 1), noise)

    indicators = indicator_matrix(np.stack(levels, axis=1), sizes)
    gram = indicators.T @ indicators
    blocks = np.cumsum(sizes) - sizes
    y = y / (np.sqrt(total) or 1.0)
    system, observed = _plain_equations(indicators, gram, blocks, y)
    if not _is_regular(system):
        return None
    theta = _solve(system, observed)
    # A source's instance means carry the other sources' variance, spread over the stacks.
    blur = (theta.sum() - theta[:-1]) * sizes / len(y)
    errors = np.sqrt(2 * (theta[:-1] + blur) ** 2 / freedom[:-1])
    errors = np.append(errors, np.sqrt(2 * theta[-1] ** 2 / freedom[-1] + 2 * (blur**2 / freedom[:-1]).sum()))

    if total > 0 and sizes.sum() <= MAX_REML_INSTANCES:
        for _ in range(MAX_ITERATIONS):
            residual = max(theta[-1], MIN_RESIDUAL)
            ratios = np.repeat(theta[:-1] / residual, sizes)
            system, observed = _weighted_equations(indicators, gram, blocks, y, ratios)
            previous, theta = theta, _solve(system, observed)
            if np.abs(theta - previous).max() < TOLERANCE:
                break
        errors = residual * np.sqrt(2 * np.diag(_inverse(system)))
        freedom[-1] = max(1.0, system[-1, -1])  # What the fitted effects leave to the residual.

    # Heavy-tailed effects make a variance less certain than the normal model says.
    widening = np.append([1 + _excess_kurtosis(level, y) / 2 for level in levels], 1.0)
    errors *= np.sqrt(widening)
    # An interaction is seen only through the instances drawn of its two sources.
    errors[-1] = np.hypot(errors[-1], max(0.0, theta[-1] - noise / (total or 1.0)) * np.sqrt(4 / freedom[:-1].mean()))
    return Components(theta * total, _inverse(system) @ observed * total, errors * total, freedom / widening, noise)


def part_scales(shares: np.ndarray, scales: np.ndarray) -> np.ndarray:
    """The sources' scales, then the interaction's, taken to lie between pairs in proportion to their shares."""
    weights = shares[:-1] + 1e-6
    pairs = np.triu(np.outer(weights, weights), 1)
    return np.append(scales, scales @ pairs @ scales / pairs.sum() if len(scales) > 1 else 1.0)


def indicator_matrix(design: np.ndarray, sizes: np.ndarray) -> scipy.sparse.csr_array:
    """The matrices Z_l side by side."""
    columns = (design + np.cumsum(sizes) - sizes).ravel().astype(np.int32)
    rows = np.arange(0, len(columns) + 1, len(sizes), dtype=np.int32)
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, rows), shape=(len(rows) - 1, sizes.sum()))


def _plain_equations(
    indicators: scipy.sparse.csr_array, gram: scipy.sparse.sparray, blocks: np.ndarray, y: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The equations for P = centring, from sparse counts alone."""
    n, uses = len(y), gram.diagonal()
    owner = np.searchsorted(blocks, np.arange(len(uses)), side="right") - 1
    pairs = gram.tocoo()
    system = np.zeros((len(blocks) + 1,) * 2)
    terms = pairs.data * (pairs.data - 2 * uses[pairs.row] * uses[pairs.col] / n)
    np.add.at(system, (owner[pairs.row], owner[pairs.col]), terms)
    concentration = np.add.reduceat(uses**2, blocks) / n
    system[:-1, :-1] += np.outer(concentration, concentration)
    system[-1, :-1] = system[:-1, -1] = n - concentration
    system[-1, -1] = n - 1
    return system, np.append(np.add.reduceat((indicators.T @ y) ** 2, blocks), y @ y)


def _weighted_equations(
    indicators: scipy.sparse.csr_array,
    gram: scipy.sparse.sparray,
    blocks: np.ndarray,
    y: np.ndarray,
    ratios: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """The equations for P = the inverse covariance, at `ratios` of each instance's variance to the residual's."""
    n, uses = len(y), gram.diagonal()
    centred_gram = gram.toarray() - np.outer(uses, uses) / n
    # Woodbury's identity: Z'PZ = (I + G D)^-1 G, and Z'Py = (I + G D)^-1 Z'y.
    factors = scipy.linalg.lu_factor(np.eye(len(uses)) + centred_gram * ratios, check_finite=False)
    weighted_gram = scipy.linalg.lu_solve(factors, centred_gram, check_finite=False)
    scores = scipy.linalg.lu_solve(factors, indicators.T @ y, check_finite=False)
    residuals = centred(y - indicators @ (ratios * scores))

    system = np.empty((len(blocks) + 1,) * 2)
    system[:-1, :-1] = np.add.reduceat(np.add.reduceat(weighted_gram**2, blocks), blocks, axis=1)
    # The residual's row follows from P V P = P, without forming P.
    traces, ratio = np.add.reduceat(np.diag(weighted_gram), blocks), ratios[blocks]
    system[-1, :-1] = system[:-1, -1] = traces - system[:-1, :-1] @ ratio
    system[-1, -1] = n - 1 - ratio @ traces - ratio @ system[-1, :-1]
    return system, np.append(np.add.reduceat(scores**2, blocks), residuals @ residuals)


def _is_regular(system: np.ndarray) -> bool:
    scale = np.sqrt(np.abs(np.diag(system)))
    if scale.min() < 0.1:  # A source with one instance.
        return False
    return bool(np.linalg.eigvalsh(system / np.outer(scale, scale))[0] > 1e-9)


def _inverse(system: np.ndarray) -> np.ndarray:
    scale = np.sqrt(np.outer(np.diag(system), np.diag(system)))
    return np.linalg.pinv(system / scale) / scale


def _solve(system: np.ndarray, observed: np.ndarray) -> np.ndarray:
    """The solution with no negative variance that is nearest in the system's own metric."""
    scale = np.sqrt(np.diag(system))
    values, vectors = np.linalg.eigh(system / np.outer(scale, scale))
    roots = np.sqrt(np.maximum(values, 1e-12))
    return scipy.optimize.nnls(roots[:, None] * vectors.T, vectors.T @ (observed / scale) / roots)[0] / scale


def _excess_kurtosis(level: np.ndarray, y: np.ndarray) -> float:
    squares = centred(np.bincount(level, y) / np.bincount(level)) ** 2
    return max(0.0, float((squares**2).mean() / squares.mean() ** 2 - 3)) if squares.any() else 0.0
