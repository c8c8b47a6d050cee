"""Whether a flexible surrogate follows the noise in its data, and which setting would stop that.

Every refit is as rough as the estimate, so a KPI that is not linear in the predictions has the same bias in all of
them, and no interval shows it. A fit that is far better on its own rows than on others is only suspect: a tree that
learns an exact rule is so too. What decides is whether a smoother fit predicts the rows left out better.
"""

import dataclasses
import math
from collections.abc import Collection

import numpy as np
from jaxtyping import Float, PRNGKeyArray

from suq_jax.core.pytree import leading_size, take
from suq_jax.core.types import Data, Instance, Stacked
from suq_jax.submodels.data import take_rows
from suq_jax.submodels.learner import Learner, has_flag
from suq_jax.submodels.predictors.flexibility import is_flexible, smoother_learners
from suq_jax.submodels.resampling.learning import retrains_for
from suq_jax.submodels.resampling.resampler import Resampler, generators
from suq_jax.submodels.resampling.schemes import Rows

_RESAMPLES = 2
_JUDGED_ROWS = 2048
_FEWEST_LEFT_OUT = 10
_SUSPECT = 0.8  # a loss on the fit's own rows, as a share of that on the others
_GLARING = 0.5
_MATERIAL_GAP = 0.15  # between those two losses, as a share of the loss of a constant prediction
_WORTHWHILE_GAIN = 0.1  # of the loss out of bag
_SIGNIFICANT = 3.0  # standard errors

_HARM = "Its refits are all as rough, so the interval can miss for any KPI that is not linear in its predictions."


def overfitting(
    resampler: Resampler, key: PRNGKeyArray, estimate: Instance, instances: Stacked, scores: Collection[str]
) -> str | None:
    """What to warn of, given what `resampler.run(key, count)` gave."""
    classifies = "accuracy" in scores
    if not is_flexible(resampler.learner) or not (classifies or "squared_error" in scores):
        return None
    count = leading_size(instances, "the instances")
    scheme = resampler.scheme if resampler.scheme.leaves_rows_out else Rows()
    generator = generators(key)
    weights = np.array([scheme.weights(generator(1 + number), resampler.rows) for number in range(_RESAMPLES)])

    def refits(learner: Learner, scale: float) -> Stacked:
        trial = dataclasses.replace(resampler, learner=learner)
        return trial.trial(key, scale * weights, count, retrains_for(resampler, count))

    if scheme is not resampler.scheme or count < _RESAMPLES:
        instances = refits(resampler.learner, 1)
    judge = _Judge.of(resampler, weights, classifies)
    if judge.left_out.any(axis=0).sum() < _FEWEST_LEFT_OUT:
        return None
    own = judge.losses(estimate).mean()
    others = judge.out_of_bag(instances)
    if own >= _SUSPECT * others.mean():
        return None
    is_glaring = own < _GLARING * others.mean() and others.mean() - own > _MATERIAL_GAP * judge.loss_of_constant()

    finding = (
        f"Its {judge.measure} is {math.sqrt(own):.3g} on its own rows, but {math.sqrt(others.mean()):.3g} on others"
    )
    best = None
    losses = others
    for setting, learner, scale in smoother_learners(resampler.learner, resampler.rows):
        found = judge.out_of_bag(refits(learner, scale))
        is_glaring = False  # It can be judged by a trial.
        if found.mean() >= losses.mean():
            break
        best = setting
        losses = found
    gains = others - losses
    if gains.mean() > max(_WORTHWHILE_GAIN * others.mean(), _SIGNIFICANT * gains.std() / math.sqrt(len(gains))):
        remedy = f"Use `{best}`, which lowers the latter to {math.sqrt(losses.mean()):.3g}."
        return f"The surrogate overfits. {finding}. {_HARM} {remedy}"
    if is_glaring:
        return f"The surrogate probably overfits. {finding}. {_HARM} If the data are noisy, make it smoother."
    return None


@dataclasses.dataclass(frozen=True)
class _Judge:
    """Squared errors on a sample of the rows. A classifier's are those of its probabilities, if it gives any."""

    data: tuple[Data, np.ndarray]
    rows: int
    """The rest of `data` repeats these, so that a compiled network always sees one shape."""
    left_out: np.ndarray
    classifies: bool

    @classmethod
    def of(cls, resampler: Resampler, weights: Float[np.ndarray, "fits rows"], classifies: bool) -> "_Judge":
        chosen = np.random.default_rng(0).permutation(resampler.rows)[:_JUDGED_ROWS]
        padded = chosen if has_flag(resampler.learner, "host") else np.resize(chosen, _JUDGED_ROWS)
        return cls(take_rows(resampler.data, padded), len(chosen), weights[:, chosen] == 0, classifies)

    @property
    def measure(self) -> str:
        return f"root mean squared error{' in the probabilities' if self.classifies else ''}"

    def losses(self, instance: Instance) -> Float[np.ndarray, " rows"]:
        x, y = self.data
        if not self.classifies:
            errors = np.reshape(instance(x), y.shape) - y
        elif hasattr(instance, "probabilities"):
            errors = (chances := instance.probabilities(x)) - (y[:, None] == np.arange(chances.shape[1]))
        elif hasattr(instance, "predict_proba") and y.ndim == 1:
            errors = instance.predict_proba(x) - (y[:, None] == instance.classes_)
        else:
            errors = instance(x) != y
        return np.square(errors, dtype=float).reshape(len(y), -1).mean(axis=1)[: self.rows]

    def out_of_bag(self, instances: Stacked) -> Float[np.ndarray, " left_out"]:
        """Each row's mean loss under the refits that left it out."""
        losses = np.array([self.losses(take(instances, number)) for number in range(_RESAMPLES)])
        times = self.left_out.sum(axis=0)
        return (losses * self.left_out).sum(axis=0)[times > 0] / times[times > 0]

    def loss_of_constant(self) -> float:
        y = self.data[1][: self.rows]
        return float((y[..., None] == np.unique(y) if self.classifies else y).var(axis=0).mean())
