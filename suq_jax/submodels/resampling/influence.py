"""What the interval needs to allow for skewed data: the acceleration of Efron's (1987) BCa.

The acceleration is a sixth of the skewness of the estimate's linear part. To first order, a KPI that depends on a
fitted distribution is linear in a few means of its data. So each resample records those means, the analysis regresses
the KPI on them, and their third moments, which the data give exactly, do the rest. No learner need take part.
"""

import jax
import numpy as np
from jaxtyping import Float

from suq_jax.core.types import Data, Influence

MOST_ROWS = 5000
"""With more, the acceleration is too small to matter."""
INDEPENDENT = 1e-3
"""A statistic whose own variation is less than this part of the leading one's only repeats the others."""


def row_statistics(data: Data) -> Float[np.ndarray, "rows statistics"] | None:
    """The sufficient statistics of the usual families, uncorrelated and with unit variance.

    None unless the data are one column of values, with or without flags for censoring.
    """
    columns = [np.asarray(leaf) for leaf in jax.tree.leaves(data)]
    if any(column.size != len(column) or column.dtype.kind not in "biuf" for column in columns):
        return None
    values, *flags = (column.astype(float).ravel() for column in columns)
    if len(values) > MOST_ROWS or len(flags) > 1 or not np.isin(flags, (0, 1)).all() or not np.isfinite(values).all():
        return None
    scales = [values, np.log(values)] if values.min() > 0 else [values]
    statistics = np.column_stack([*((scale - scale.mean()) ** power for scale in scales for power in (1, 2)), *flags])
    statistics = statistics[:, np.ptp(statistics, axis=0) > 0]
    if not statistics.size:
        return None
    axes, sizes, _ = np.linalg.svd((statistics - statistics.mean(axis=0)) / statistics.std(axis=0), full_matrices=False)
    return axes[:, sizes > INDEPENDENT * sizes[0]] * np.sqrt(len(values))


def influence(statistics: Float[np.ndarray, "rows statistics"], weights: Float[np.ndarray, "count rows"]) -> Influence:
    rows = len(statistics)
    return weights @ statistics / rows**0.5, np.einsum("ri,rj,rk->ijk", statistics, statistics, statistics) / rows**1.5
