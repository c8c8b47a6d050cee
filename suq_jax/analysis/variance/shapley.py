"""Shapley shares from a pick-freeze design.

A walk goes from a configuration A to an independent one B, changing one source at a time in a random order. If source j
changes the mean by d_j on the way, then  (f(A) - f(B)) d_j / 2  is an unbiased estimate of its Shapley effect: Goda's
(2021) estimator, averaged over both directions of the walk. The effects add up to the variance, and a source that does
nothing has none. The product's covariance over the replications is subtracted, which takes out the noise.
"""

import numpy as np
from jaxtyping import Float, Int


def shapley_effects(
    design: Int[np.ndarray, "configurations sources"], outputs: Float[np.ndarray, " runs"]
) -> tuple[Float[np.ndarray, " sources"], Float[np.ndarray, "sources sources"]]:
    """Each source's effect, and the covariance of those estimates."""
    sources = design.shape[1]
    design = design.reshape(-1, sources + 1, sources)
    walks = len(design)
    outputs = outputs.astype(float).reshape(walks, sources + 1, -1)
    replications = outputs.shape[2]
    turns = np.argmax(design[:, 1:] != design[:, :-1], axis=1)
    steps = np.take_along_axis(outputs[:, :-1] - outputs[:, 1:], turns[..., None], axis=1)
    whole = outputs[:, :1] - outputs[:, -1:]
    products = whole.mean(axis=2) * steps.mean(axis=2)
    if replications > 1:
        products -= ((whole * steps).mean(axis=2) - products) / (replications - 1)
    effects = products.mean(axis=0) / 2

    # Walks that start or end at one instance are dependent, so each source's instances are clusters of walks.
    influence = (products / 2 - effects) / walks
    own = influence.T @ influence
    covariance = own.copy()
    for source in range(sources):
        totals = np.zeros((design[..., source].max() + 1, sources))
        for end in (0, -1):
            np.add.at(totals, design[:, end, source], influence)
        sizes, axes = np.linalg.eigh(totals.T @ totals - 2 * own)
        covariance += axes * np.maximum(sizes, 0) @ axes.T
    return effects, covariance
