"""Each statistic of the omnibus test as, to first order, a sum of one term for each epoch."""

from collections.abc import Callable
from typing import TypeAlias

import numpy as np
from jaxtyping import Bool, Float

from suq_jax.validation.omnibus.procedure import WEIGHTS
from suq_jax.validation.omnibus.scores import LOCATION, LOWER, SHAPE

_BLOCK_VALUES = 2**20
_LEAST_NORM = 1e-3
"""Terms whose root sum of squares is smaller are rounding."""
_LEAST_UNEXPLAINED = 0.01
"""Of 1 - r^2, where the test clips a correlation r."""

Terms: TypeAlias = Float[np.ndarray, "epochs members parts"]
Summary: TypeAlias = Callable[[Terms], Float[np.ndarray, "... members parts"]]


def summarise_terms(
    scores: Float[np.ndarray, "epochs kpis scores"],
    present: Bool[np.ndarray, "epochs kpis"],
    slope: Float[np.ndarray, "pairs 3"] | None,
    summary: Summary,
) -> dict[str, Float[np.ndarray, "... members parts"]]:
    """Family -> the `summary` of its statistics' terms, which sum to zero and have a sum of squares of 1, or none.

    `slope` is that of the test's calibration. Pairs of KPIs are taken a block at a time, to bound the memory.
    """
    centred = _centred(scores, present[..., None])
    blocks: dict[str, list[np.ndarray]] = {}
    totals: dict[str, np.ndarray] = {}

    def add(family: str, terms: Terms) -> None:
        terms = _unit(terms)
        blocks.setdefault(family, []).append(summary(terms))
        totals[family] = totals.get(family, 0) + terms.sum(1, keepdims=True)

    add("location", centred[..., [LOCATION]])
    add("spread", _centred(centred[..., [LOCATION]] ** 2, present[..., None]))
    add("shape", centred[..., SHAPE])
    if slope is not None:
        unit = _unit(centred[..., : LOWER + 1])
        first, second = np.triu_indices(scores.shape[1], 1)
        step = max(1, _BLOCK_VALUES // unit[:, 0].size)
        for start in range(0, len(first), step):
            pairs = slice(start, start + step)
            terms = _fisher_terms(unit[:, first[pairs]], unit[:, second[pairs]])
            add("correlation", terms[..., :1])
            add("tails", terms[..., 1:] - slope[pairs] * terms[..., :1])
    found = {family: np.concatenate(parts, axis=-2) for family, parts in blocks.items()}
    averaged = [family for family in found if found[family].shape[-2] > 1 and f"average {family}" in WEIGHTS]
    return found | {f"average {family}": summary(_unit(totals[family])) for family in averaged}


def _centred(values: np.ndarray, present: np.ndarray) -> np.ndarray:
    means = values.sum(0, where=present, dtype=float) / np.maximum(present.sum(0), 1)
    return np.where(present, values - means, 0)


def _unit(terms: Terms) -> Terms:
    norms = np.sqrt(np.einsum("emp,emp->mp", terms, terms))
    return terms / np.where(norms > _LEAST_NORM, norms, np.inf)


def _fisher_terms(first: Terms, second: Terms) -> Terms:
    """Of Fisher's transform of the correlation."""
    products = first * second
    correlation = products.sum(0)
    return (products - correlation * (first**2 + second**2) / 2) / np.maximum(1 - correlation**2, _LEAST_UNEXPLAINED)
