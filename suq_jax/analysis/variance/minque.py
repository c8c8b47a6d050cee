"""The linear equations for the variances of crossed random effects.

The model is  y = mu + sum_l Z_l u_l + e,  where u_l holds an effect for each level of factor l, with variance
theta_l, and the residual e has variance theta_0. For any weight matrix P that removes the mean,

    E ||Z_k' P y||^2 = sum_l theta_l ||Z_k' P Z_l||^2 + ||Z_k' P F||^2        (Z_0 = I),

a small linear system for theta (Rao's MINQUE). The last term is the simulation noise, whose covariance F F' the
replications estimate. It takes out noise of any size in each configuration, and however the streams are shared.

With P a plain centring, the system takes one pass over the configurations. Iterating with P from the current estimate
gives REML, whose cost is cubic in the levels, not the configurations.
"""

import dataclasses
from collections.abc import Sequence
from typing import TypeAlias

import numpy as np
import scipy.optimize
import scipy.sparse
from jaxtyping import Float, Int

from suq_jax.analysis.runs import centred

Factor: TypeAlias = Int[np.ndarray, " configurations"]
"""Each configuration's level, from zero."""

MAX_ITERATIONS = 8
TOLERANCE = 5e-3
MIN_RESIDUAL = 1e-4
MIN_RESIDUAL_BESIDE_BLOCKS = 1e-6
"""Of the effects' variance. They keep the weights finite for an exactly additive model; any weights are unbiased."""
SINGULAR = 1e-9
SMALL_BLOCK = 64
"""Up to this size it is cheaper to form the noise's covariance than to keep it in factors."""


@dataclasses.dataclass(frozen=True)
class Equations:
    """A row and a column for each factor, and last for the residual."""

    system: Float[np.ndarray, "unknowns unknowns"]
    observed: Float[np.ndarray, " unknowns"]
    noise: Float[np.ndarray, " unknowns"]
    """The part of `observed` that is simulation noise."""

    def of(self, unknowns: Sequence[int]) -> "Equations":
        """For these alone, the other variances being zero."""
        kept = list(unknowns)
        return Equations(self.system[np.ix_(kept, kept)], self.observed[kept], self.noise[kept])

    @property
    def is_regular(self) -> bool:
        scale = self._scale
        return bool(np.linalg.eigvalsh(self.system / np.outer(scale, scale))[0] > SINGULAR)

    @property
    def inverse(self) -> Float[np.ndarray, "unknowns unknowns"]:
        scale = np.outer(self._scale, self._scale)
        return np.linalg.pinv(self.system / scale, hermitian=True) / scale

    def solve(self, forms: Float[np.ndarray, " unknowns"]) -> Float[np.ndarray, " unknowns"]:
        """The solution with no negative variance that is nearest in the system's own metric."""
        scale = self._scale
        values, vectors = np.linalg.eigh(self.system / np.outer(scale, scale))
        roots = np.sqrt(np.maximum(values, SINGULAR**2))
        return scipy.optimize.nnls(roots[:, None] * vectors.T, vectors.T @ (forms / scale) / roots)[0] / scale

    @property
    def _scale(self) -> np.ndarray:
        return np.sqrt(np.maximum(np.diag(self.system), np.finfo(float).tiny ** 0.5))


def indicator_matrix(factors: Sequence[Factor]) -> scipy.sparse.csr_array:
    """The matrices Z_l side by side."""
    sizes = np.array([factor.max() + 1 for factor in factors])
    columns = (np.stack(factors, axis=1) + np.cumsum(sizes) - sizes).ravel().astype(np.int32)
    rows = np.arange(0, len(columns) + 1, len(sizes), dtype=np.int32)
    return scipy.sparse.csr_array((np.ones(len(columns)), columns, rows), shape=(len(rows) - 1, sizes.sum()))


def one_pass(factors: Sequence[Factor], blocks: Factor, y: np.ndarray, noise: scipy.sparse.csr_array) -> Equations:
    """The equations for P = centring within `blocks`, from sparse counts alone."""
    each = [indicator_matrix([factor]) for factor in factors]
    sizes = np.bincount(blocks)
    y = y - (np.bincount(blocks, y) / sizes)[blocks]
    parts = [*each, scipy.sparse.csr_array(y[:, None]), noise]
    columns = scipy.sparse.hstack(parts, format="csr")
    starts = np.cumsum([0, *(part.shape[1] for part in parts[:-1])])
    # With B the blocks' indicators scaled to unit length, P = I - B B'.
    unit_blocks = scipy.sparse.csr_array((sizes[blocks] ** -0.5, (blocks, np.arange(len(y)))))
    block_sums = unit_blocks @ columns
    norms = []
    for indicators in each:
        crossed = indicators.T @ columns
        spread = unit_blocks @ indicators
        overlap = (2 * spread @ crossed - (spread @ spread.T) @ block_sums) * block_sums
        norms.append((crossed * crossed).sum(axis=0) - overlap.sum(axis=0))
    norms.append((columns * columns).sum(axis=0) - (block_sums * block_sums).sum(axis=0))
    forms = np.add.reduceat(np.array(norms), starts, axis=1)
    system = np.column_stack([forms[:, :-2], np.append(forms[-1, :-2], len(y) - len(sizes))])
    return Equations(system, forms[:, -2], forms[:, -1])


def reml(
    factors: Sequence[Factor], blocks: Factor | None, y: np.ndarray, noise: scipy.sparse.csr_array, unknowns: int
) -> tuple[Equations, Float[np.ndarray, " effects"], float] | None:
    """The equations for P = the inverse covariance, in which `blocks` are one more factor.

    Also the variances behind that P, noise and all: the factors' and the blocks', then the residual's. None if
    the design cannot tell the first so many `unknowns` apart.
    """
    effects = [*factors] if blocks is None else [*factors, blocks]
    indicators = indicator_matrix(effects)
    sizes = np.array([effect.max() + 1 for effect in effects])
    starts = np.cumsum(sizes) - sizes
    count = len(y)
    gram = (indicators.T @ indicators).toarray()
    uses = np.diag(gram).copy()
    gram -= np.outer(uses, uses) / count
    sums = indicators.T @ y
    kept = [*range(len(factors)), len(effects)]

    theta = np.ones(len(effects) + 1)
    for iteration in range(MAX_ITERATIONS):
        previous = theta
        residual = max(theta[-1], MIN_RESIDUAL * theta[kept].sum(), MIN_RESIDUAL_BESIDE_BLOCKS * theta.sum()) or 1.0
        ratios = theta[:-1] / residual
        diagonal = np.repeat(ratios, sizes)
        # Woodbury's identity: with A = (I + G D)^-1, Z'PZ = A G and Z'Py = A Z'y.
        shrinker = np.linalg.inv(np.eye(len(uses)) + gram * diagonal)
        scores = shrinker @ sums
        residuals = centred(y - indicators @ (diagonal * scores))
        observed = np.append(np.add.reduceat(scores**2, starts), residuals @ residuals)
        equations = Equations(_system(shrinker @ gram, starts, ratios, count), observed, 0 * observed)
        if iteration == 0 and not equations.of(kept[:unknowns]).is_regular:
            return None
        theta = equations.solve(observed)
        if np.abs(theta - previous)[kept].max() <= TOLERANCE * theta[kept].sum():
            break

    is_blocked = blocks is not None and np.bincount(blocks).max() <= SMALL_BLOCK
    noise_gram, noise_trace = _noise_moments(indicators, uses, noise, is_blocked)
    half = shrinker @ noise_gram
    in_residual = noise_trace - diagonal @ (np.diag(half) + np.sum(shrinker * half.T, axis=1))
    in_forms = np.append(np.add.reduceat(np.sum(half * shrinker, axis=1), starts), in_residual)
    return Equations(equations.system, observed, in_forms).of(kept), ratios * residual, residual


def _system(weighted_gram: np.ndarray, starts: np.ndarray, ratios: np.ndarray, count: int) -> np.ndarray:
    system = np.empty((len(starts) + 1,) * 2)
    system[:-1, :-1] = np.add.reduceat(np.add.reduceat(weighted_gram**2, starts), starts, axis=1)
    # The residual's row follows from P V P = P, without forming P.
    traces = np.add.reduceat(np.diag(weighted_gram), starts)
    system[-1, :-1] = system[:-1, -1] = traces - system[:-1, :-1] @ ratios
    system[-1, -1] = count - 1 - ratios @ traces - ratios @ system[-1, :-1]
    return system


def _noise_moments(
    indicators: scipy.sparse.csr_array, uses: np.ndarray, noise: scipy.sparse.csr_array, is_blocked: bool
) -> tuple[np.ndarray, float]:
    """Z' C F F' C Z and the trace of C F F' C, where C centres."""
    if is_blocked:
        gram = (indicators.T @ ((noise @ noise.T) @ indicators)).toarray()
    else:
        by_level = indicators.T @ noise
        gram = (by_level @ by_level.T).toarray()
    mean = np.bincount(noise.indices, noise.data, noise.shape[1]) / noise.shape[0]
    cross = np.outer(indicators.T @ (noise @ mean), uses)
    trace = (noise * noise).sum() - noise.shape[0] * (mean @ mean)
    return gram - cross - cross.T + np.outer(uses, uses) * (mean @ mean), float(trace)
