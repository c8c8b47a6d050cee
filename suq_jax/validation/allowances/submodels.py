"""How far uncertain submodels can move the test's statistics.

A run of the study that keeps its configuration through every state is a history that the real system could have had,
if the model's form is right. Two runs of one configuration differ by chance alone, and what they share is due to the
submodels. The instances are too few to show the tails of that part, so only its mean and variance are taken from them.
"""

import numpy as np
from jaxtyping import Float, Int

from suq_jax.validation.allowances.influence import Terms
from suq_jax.validation.allowances.null import ByStatistic, Null
from suq_jax.validation.reading.study import Study

_UNITS_PER_FREEDOM = 7
"""A bootstrap's variance of a variance rests on fourth moments: m normal rows give it m / 7 degrees of freedom."""
_UNITS_PER_FREEDOM_OF_A_MEAN = 2
"""That of a mean has m for normal rows, and m / 2 relative to the mean itself for exponential ones."""
_KURTOSIS_TIMES_FREEDOM = 6
"""About that of Student's distribution."""
_TINY = 1e-12


def study_null(
    family: str,
    histories: Float[np.ndarray, "histories members parts"],
    study: Study,
    least: ByStatistic | float,
) -> Null:
    """From the statistics of the study's histories, in pairs. The submodels' variance is at least `least`."""
    first = histories[::2].astype(float)
    second = histories[1::2]
    means = (first + second) / 2
    noise = ((first - second) ** 2).mean(0) / 2
    variance = np.maximum(means.var(0, ddof=1) - noise / 2, least)

    per_freedom = _UNITS_PER_FREEDOM_OF_A_MEAN if family.endswith("location") else _UNITS_PER_FREEDOM
    submodels = np.zeros_like(variance)
    doubt = (noise + variance) ** 2 / len(histories)
    for source, share in zip(study.sources, _shares(means, study), strict=True):
        # The instances' own mean is off too, so the truth lies further from it than they do.
        part = variance * share * source.variance_scale * (1 + 2 / max(source.instances - 1, 1))
        doubt += part**2 / max(source.instances - 1, 1)
        if source.units is not None:
            part *= source.units / max(source.units - 1, 1)
            doubt += part**2 / max((source.units - 1) / per_freedom, 1)
        submodels += part
    overlap: np.ndarray | float = 1.0
    if family == "shape":
        # An error in location bends the shape by its square or cube, which has heavy tails.
        standard = (histories - histories.mean(0)) / (histories.std(0) + _TINY)
        doubt += (noise + submodels) ** 2 * np.maximum((standard**4).mean(0) - 3, 0) / _KURTOSIS_TIMES_FREEDOM
        correlations = np.einsum("hmp,hmq->mpq", standard, standard) / len(histories)
        overlap = np.maximum(np.linalg.eigvalsh(correlations)[:, -1:], 1)
    return Null(means.mean(0), noise, submodels + noise / len(histories), doubt, overlap)


def fully_shared(terms: Terms, epochs: int) -> ByStatistic:
    """The submodels' variance if each epoch's error moved with all the others'. `terms` run history by history."""
    pairs = terms.reshape(-1, 2, epochs, *terms.shape[1:])
    return np.maximum(2 * epochs * (pairs[:, 0] * pairs[:, 1]).sum((0, 1)), 0)


def _shares(
    means: Float[np.ndarray, "pairs members parts"], study: Study
) -> Float[np.ndarray, "sources members parts"]:
    """Rough ones, by a one-way analysis for each source. They only weigh the sources' small-sample allowances."""
    effects = np.array([_effect(means, instances) for instances in study.design.T]).reshape(-1, *means.shape[1:])
    return (effects + _TINY) / (effects + _TINY).sum(0)


def _effect(means: Float[np.ndarray, "pairs members parts"], instances: Int[np.ndarray, " pairs"]) -> ByStatistic:
    order = np.argsort(instances, kind="stable")
    _, starts, counts = np.unique(instances[order], return_index=True, return_counts=True)
    deviations = means[order] - means.mean(0)
    between = (np.add.reduceat(deviations, starts) ** 2 / counts[:, None, None]).sum(0)
    total = (deviations**2).sum(0)
    if len(counts) == len(means):
        return total / len(means)
    within = (total - between) / (len(means) - len(counts))
    return np.maximum(between - (len(counts) - 1) * within, 0) / len(means)
