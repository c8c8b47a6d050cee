"""The published attribution: a fully grown regression tree on the instance labels, alone or bagged.

Ghasemloo, Eckman and Li, section 5.1. A source's score is its mean reduction in the sum of squares per split.
The cells here have one column.
"""

import numpy as np

from suq_jax.analysis.cells import Cells, summarise
from suq_jax.analysis.columns import centred
from suq_jax.analysis.variance.minque import indicator_matrix

GRID = 2.0**-20


def tree_scores(cells: Cells, rng: np.random.Generator) -> np.ndarray:
    """Each source's score. A tree on the means, weighted by replications, is the tree on the outputs."""
    from sklearn.tree import DecisionTreeRegressor

    y = centred(cells.means[:, 0])
    sources = cells.design.shape[1]
    if not y.any() or not sources:
        return np.zeros(sources)
    sizes = cells.design.max(axis=0) + 1
    one_hot = indicator_matrix(list(cells.design.T))
    # Small nodes offer several identical splits. On a binary grid the sums are exact, so the seed breaks
    # those ties rather than rounding errors that would change with the output's offset and units.
    scale = y.std()
    model = DecisionTreeRegressor(random_state=int(rng.integers(2**31)))
    tree = model.fit(one_hot, np.round(y / scale / GRID) * GRID, sample_weight=cells.counts).tree_

    splits = np.flatnonzero(tree.children_left >= 0)
    left = tree.children_left[splits]
    right = tree.children_right[splits]
    weight = tree.weighted_n_node_samples
    mean = tree.value[:, 0, 0]
    reductions = weight[left] * weight[right] / weight[splits] * (scale * (mean[left] - mean[right])) ** 2
    owners = np.repeat(np.arange(sources), sizes)[tree.feature[splits]]
    return np.bincount(owners, reductions, sources) / np.maximum(np.bincount(owners, minlength=sources), 1)


def bagged_scores(cells: Cells, values: np.ndarray, rng: np.random.Generator, trees: int) -> np.ndarray:
    """A row of scores for each tree, grown on resampled configurations and resampled replications within them."""
    starts = np.cumsum(cells.counts) - cells.counts
    scores = []
    for _ in range(trees):
        chosen = rng.integers(len(starts), size=len(starts))
        counts = cells.counts[chosen]
        picks = np.repeat(starts[chosen], counts) + rng.integers(np.repeat(counts, counts))
        scores.append(tree_scores(summarise(cells.design[chosen], counts, values[picks, None]), rng))
    return np.array(scores)


def variance_split(cells: Cells) -> tuple[float, float, float]:
    """The submodels' variance, the noise in one configuration's mean, and RSS over its degrees of freedom.

    With N outputs, L leaves and n replications: noise = RSS / (n (N - L)), and the submodels' variance is
    (TSS - RSS) / (n (L - 1)) - noise. The papers print N - L + 1, which is biased.
    """
    leaf = np.unique(cells.design, axis=0, return_inverse=True)[1].ravel()
    leaves = leaf.max() + 1
    outputs = cells.counts.sum()
    replications = cells.counts.mean()
    y = centred(cells.means[:, 0])
    y = y - np.average(y, weights=cells.counts)
    fitted = (np.bincount(leaf, cells.counts * y) / np.bincount(leaf, cells.counts))[leaf]
    rss = (cells.noise[:, 0] * cells.counts * (cells.counts - 1.0) + cells.counts * (y - fitted) ** 2).sum()
    mean_square = rss / (outputs - leaves) if outputs > leaves else cells.noise.mean()
    noise = mean_square / replications
    explained = (cells.counts * fitted**2).sum() / (replications * (leaves - 1)) if leaves > 1 else 0.0
    return max(0.0, explained - noise), noise, mean_square
