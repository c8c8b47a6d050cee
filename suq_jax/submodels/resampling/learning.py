"""What `plan` needs to tell a network's training noise from its lack of data.

The network is trained a few more times on the same data. How much of that noise reaches a KPI depends on the KPI:
little for a mean over all the features, and much for a prediction at one point. So each fit records its mean
predictions over a few regions, and the analysis finds out how the KPI depends on those. See `analysis.learning`.
"""

import numpy as np
from jaxtyping import Float

from suq_jax.core.pytree import take
from suq_jax.core.types import UNMEASURED, Instance, Learning, Stacked
from suq_jax.submodels.predictors.flexibility import is_flexible
from suq_jax.submodels.resampling.resampler import Resampler
from suq_jax.submodels.resampling.schemes import Parametric

FEWEST_INSTANCES = 16
"""Fewer could not show how a KPI depends on the predictions."""
INSTANCES_PER_SUMMARY = 4
_HALVINGS = 4
_PROBED_ROWS = 512


def retrains_for(resampler: Resampler, count: int) -> int:
    """How many further fits to the same data go with `count` instances."""
    if count < FEWEST_INSTANCES or not is_flexible(resampler.learner) or isinstance(resampler.scheme, Parametric):
        return 0
    return min(getattr(resampler.learner, "retrains", 0), count // INSTANCES_PER_SUMMARY)


def measure_learning(resampler: Resampler, estimate: Instance, fits: Stacked, count: int) -> Learning | None:
    """`fits` holds `count` instances, and then any further fits to the data of the `estimate`."""
    if not (retrains := retrains_for(resampler, count)):
        return UNMEASURED if is_flexible(resampler.learner) else None
    x = _by_region(resampler.data[0])
    each = [*(take(fits, number) for number in range(count + retrains)), estimate]
    predictions = np.array([getattr(fit, "probabilities", fit)(x) for fit in each], float).reshape(
        len(each), len(x), -1
    )
    predictions -= predictions[:count].mean(axis=0)
    # Responses may be in different units.
    sizes = np.sqrt((predictions[:count] ** 2).mean(axis=(0, 1)))
    predictions /= np.where(sizes > 0, sizes, np.inf)
    regions = predictions.reshape(len(each), 2**_HALVINGS, -1, len(sizes)).mean(axis=2).reshape(len(each), -1)
    axes = np.linalg.svd(regions[:count], full_matrices=False)[2][: min(count // INSTANCES_PER_SUMMARY, 2**_HALVINGS)]
    summaries = regions @ axes.T
    at_points = predictions[count:].var(axis=0, ddof=1).sum() / (predictions[:count].var(axis=0, ddof=1).sum() or 1.0)
    return summaries[:count], summaries[count:], min(1.0, float(at_points))


def _by_region(features: Float[np.ndarray, "rows features"]) -> Float[np.ndarray, "probed features"]:
    """A sample of the rows, in equal regions one after another. Each is halved along its widest feature."""
    x = features[np.resize(np.random.default_rng(0).permutation(len(features)), _PROBED_ROWS)]
    scale = np.where(x.std(axis=0) > 0, x.std(axis=0), np.inf)
    for halving in range(_HALVINGS):
        regions = np.split(x, 2**halving)
        x = np.concatenate([each[each[:, (each.std(axis=0) / scale).argmax()].argsort()] for each in regions])
    return x
