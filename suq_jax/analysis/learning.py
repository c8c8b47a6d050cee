"""How much of a surrogate's variance more data would leave. See `submodels.resampling.learning`.

The KPI is regressed on the summaries of the instances' predictions. The same slopes, applied to fits that differ only
in their training, give the training's part of what the summaries explain. What they leave is rougher than they are,
so the training's part of it is taken to be as at a single point, and might be nothing.
"""

import dataclasses
from typing import Self

import numpy as np
from jaxtyping import Float

from suq_jax.analysis.estimates import Estimates
from suq_jax.analysis.runs import Source


@dataclasses.dataclass(frozen=True)
class Lasting:
    """For each source, the share of its variance that more data would not remove."""

    expected: Float[np.ndarray, " sources"]
    least: Float[np.ndarray, " sources"]
    most: Float[np.ndarray, " sources"]
    is_measured: tuple[bool, ...]
    """Whether it is a network's training noise, and known."""

    @classmethod
    def of(cls, estimates: Estimates, variances: Float[np.ndarray, " sources"]) -> Self:
        """`variances` are those of the attribution."""
        sources = estimates.runs.sources
        is_measured = tuple(source.learning is not None and len(source.learning[1]) > 1 for source in sources)
        shares = [
            _training_share(estimates, index, variances[index]) if is_measured[index] else _unmeasured(source)
            for index, source in enumerate(sources)
        ]
        expected, least, most = np.transpose(shares)
        return cls(expected, least, most, is_measured)


def effective_multiples(multiples: np.ndarray, lasting: np.ndarray) -> np.ndarray:
    """The factors by which variances fall under these `multiples` of the data."""
    return 1 / (lasting + (1 - lasting) / multiples)


def _unmeasured(source: Source) -> tuple[float, float, float]:
    most = 0.0 if source.learning is None else source.learning[2]
    return most / 2, 0.0, most


def _training_share(estimates: Estimates, index: int, variance: float) -> tuple[float, float, float]:
    source = estimates.runs.sources[index]
    assert source.learning is not None
    summaries, retrained, at_a_point = source.learning
    design = estimates.runs.design[..., index]
    # Instances that `precision` added have no summaries.
    uses = design[0] == np.arange(len(summaries))[:, None]
    is_used = uses.any(axis=1)
    freedom = is_used.sum() - summaries.shape[1] - 1
    if variance <= 0 or freedom < 1 or (design != design[0]).any():
        return at_a_point, 0.0, at_a_point
    effects = (uses[is_used] / uses[is_used].sum(axis=1, keepdims=True)) @ estimates.means
    effects -= effects.mean(axis=0)
    x = summaries[is_used] - summaries[is_used].mean(axis=0)
    inverse = np.linalg.pinv(x)
    slopes = inverse @ effects
    residual = np.mean(((effects - x @ slopes) ** 2).sum(axis=0)) / freedom

    def explained(rows: np.ndarray) -> float:
        """As a share of the source's variance, without what the slopes' own errors add."""
        found = (rows @ slopes).var(axis=0, ddof=1).mean() - residual * (rows @ inverse).var(axis=0, ddof=1).sum()
        return float(np.clip(found * source.variance_scale / variance, 0, 1))

    smooth = explained(x)
    training = min(explained(retrained), smooth)
    expected = training + (1 - smooth) * at_a_point
    # A variance from so few fits is itself uncertain.
    error = np.sqrt(2 / (len(retrained) - 1))
    return expected, training / (1 + error), min(1.0, expected * (1 + error))
