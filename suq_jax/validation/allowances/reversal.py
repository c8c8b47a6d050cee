"""Where the truth lies, given where a bootstrap's refits do.

Refits stand to the estimate as it stands to the truth. So if they run lower than it does, or vary less, the truth lies
as far on its other side. Only their misfit from state to state adds to the spread either way. With many parameters
this is as large as the submodels' variance.
"""

import dataclasses

import numpy as np
from jaxtyping import Bool, Float
from scipy.special import ndtr, ndtri

from suq_jax.validation.omnibus.scores import SHAPE, SHAPE_WEIGHTS, rank_scores

_MOST_SHARE = 0.5
"""Of one epoch's variance. If the submodels have more, the runs lie in clusters, where ranks distort a variance."""


@dataclasses.dataclass(frozen=True, eq=False)
class Moments:
    """Of the runs' normal scores over the epochs."""

    mean: Float[np.ndarray, " kpis"]
    total: Float[np.ndarray, " kpis"]
    """The variance of a history about its own mean."""
    within: Float[np.ndarray, " kpis"]
    """The variance between two runs of one configuration in one epoch."""

    @classmethod
    def of(
        cls,
        scores: Float[np.ndarray, "epochs runs kpis"],
        present: Bool[np.ndarray, "epochs kpis"],
        correlation: float,
    ) -> "Moments":
        """`correlation` is what ranking alone gives the scores of two independent runs in one epoch."""
        within = ((scores[:, ::2] - scores[:, 1::2]) ** 2).mean(1).mean(0, where=present) / (2 * (1 - correlation))
        within = np.maximum(within, np.finfo(np.float32).eps)
        total = scores.var(0, where=present[:, None]).mean(0)
        return cls(scores.mean(1).mean(0, where=present), np.maximum(total, within), within)

    def reversed_about(self, held: "Moments", scale: float) -> "Moments":
        """The truth's, if these are the refits'. `scale` turns the refits' variance into the estimate's."""
        is_smooth = self.within > 1 - _MOST_SHARE
        within = np.where(is_smooth, held.within * (held.within / self.within) ** scale, self.within)
        return Moments(held.mean + scale * (held.mean - self.mean), within + scale * (self.total - self.within), within)


def bent_shape(variance: Float[np.ndarray, " kpis"], size: int) -> Float[np.ndarray, "kpis parts"]:
    """The mean scores of shape among `size` ranks, for normal scores whose variance is this instead of 1."""
    cells = np.diff(ndtr(ndtri(np.arange(size + 1) / size) / np.sqrt(variance)[:, None]))
    return cells @ rank_scores(size)[:, SHAPE] / SHAPE_WEIGHTS
