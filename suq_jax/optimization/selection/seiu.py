"""Sequential elimination under input uncertainty, in the frame of Wu, Wang and Zhou (2022)."""

import abc
import math
from collections.abc import Mapping
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jaxtyping import Bool, Float
from numpy.typing import ArrayLike

from suq_jax.core.errors import SuqError, check_count, check_positive, check_probability
from suq_jax.core.keys import KeyLike
from suq_jax.optimization.selection.procedure import Procedure, ProcedureState
from suq_jax.optimization.selection.status import Status
from suq_jax.optimization.streaming.batches import Batch, Counts, StageData
from suq_jax.optimization.streaming.moving_average import Latest, MovingAverage
from suq_jax.optimization.streaming.windows import Estimates, Sums
from suq_jax.submodels.numerics import backend

TAIL_DRAWS = 128
"""For the quantile of the largest of correlated normals."""
REFINEMENTS = 2
SHRINKAGE = 0.999
"""Keeps a correlation matrix positive definite when candidates are all but identical."""
ROUNDING = 32
"""The relative error allowed for in a running sum of products, in units of the machine's precision."""


class Contenders(NamedTuple):
    survivors: Bool[jax.Array, " candidates"]
    widths: Float[jax.Array, "candidates candidates"]
    """Survivor i goes when its mean exceeds that of survivor j by more than `widths[i, j]`."""
    means: Float[jax.Array, " candidates"]
    """As they were when each candidate last survived."""


class Elimination(Procedure):
    """Stage t may lose the best candidate with probability 6 alpha / (pi t)^2, which sums to alpha."""

    def __init__(self, estimator: MovingAverage, alpha: float, delta: float) -> None:
        super().__init__(estimator)
        self._alpha = check_probability("alpha", alpha)
        self._delta = check_positive("delta", delta, zero=True)

    def step(
        self,
        key: KeyLike,
        state: ProcedureState,
        data: StageData,
        counts: Counts = None,
        *,
        replications: int | jax.Array | None = None,
    ) -> tuple[ProcedureState, Estimates]:
        """One stage, as in `MovingAverage.step`, with one number of `replications` for all survivors.

        `state.plan` holds `survivors` and `widths`. Once `state.done`, further steps change nothing.
        """
        if replications is not None and np.ndim(replications):
            raise SuqError("`replications` must be one number, for every survivor.")
        runs = self._estimator._runs(replications) * state.plan.survivors
        return self._checked_step(key, state, self._batches(data, counts), runs)

    @abc.abstractmethod
    def _widths(
        self, key: jax.Array, latest: Latest, survivors: Bool[jax.Array, " candidates"], alpha: jax.Array
    ) -> Float[jax.Array, "candidates candidates"]:
        """Bands such that, for each i, the errors of mean_i - mean_j all lie below them with probability 1 - alpha."""

    def _first_plan(self) -> Contenders:
        return Contenders(
            jnp.ones(self._count, bool), jnp.full((self._count,) * 2, jnp.inf, float), jnp.zeros(self._count)
        )

    def _stage_inputs(
        self, state: ProcedureState, data: StageData, counts: Counts
    ) -> tuple[dict[str, Batch], jax.Array]:
        return self._batches(data, counts), self._estimator._runs(None) * state.plan.survivors

    def _decide(self, key: jax.Array, plan: Contenders, latest: Latest, history: Sums) -> tuple[Contenders, jax.Array]:
        alpha = 6 * self._alpha / (math.pi * latest.stage) ** 2
        means = jnp.where(plan.survivors, latest.estimates.means, plan.means)
        widths = jnp.nan_to_num(self._widths(key, latest, plan.survivors, alpha), nan=jnp.inf, posinf=jnp.inf)
        survivors = plan.survivors & ~(plan.survivors & (means[:, None] - means > widths)).any(axis=1)
        leader = jnp.argmin(jnp.where(survivors, means, jnp.inf))
        rivals = survivors & (jnp.arange(self._count) != leader)
        is_close_enough = ~(rivals & ~(means[leader] - means + widths[:, leader] <= self._delta)).any()
        status = jnp.select(
            [~rivals.any(), is_close_enough, latest.stage >= self._estimator.max_stages],
            [Status.ALONE, Status.INDIFFERENT, Status.CAP],
            Status.RUNNING,
        )
        return Contenders(survivors, widths, means), status

    def _means_and_survivors(self, plan: Contenders, estimates: Estimates) -> tuple[jax.Array, jax.Array]:
        return plan.means, plan.survivors


class SEIU(Elimination):
    """Selects a candidate within `delta` of the best with probability 1 - `alpha`, at any sample size.

    The band is sqrt(2 (r^2 + q^2) log(2 (K - 1) / alpha_t)), where r bounds the input error and q the noise. It is
    derived here, and rests on constants that you supply. A variable has scale v if E exp(z (Y - EY)) is at most
    exp(z^2 v^2 / 2): v is the standard deviation of a normal one, and half the range of a bounded one.

    Args:
        output_scale: Of one replication, at any input parameters: one number, or one for each candidate.
        data_scale: By stream, of each entry of its statistic.
        lipschitz: By stream: how far the difference of two means can move for a unit change in an entry of its
            parameter. One number, or an array of shape (candidates, candidates) or (candidates, candidates, entries).
    """

    _uses_gradients = False

    def __init__(
        self,
        estimator: MovingAverage,
        *,
        output_scale: ArrayLike,
        data_scale: Mapping[str, ArrayLike],
        lipschitz: Mapping[str, ArrayLike],
        alpha: float = 0.05,
        delta: float = 0.0,
    ) -> None:
        super().__init__(estimator, alpha, delta)
        for label, given in (("data_scale", data_scale), ("lipschitz", lipschitz)):
            if not isinstance(given, Mapping) or set(given) != set(self._names):
                raise SuqError(f"`{label}` must be a dict with an entry for each of {self._names}.")
        scales = _constants("output_scale", output_scale, (self._count,))
        self._noise = (scales[:, None] + scales) ** 2 if estimator.common_numbers else scales[:, None] ** 2 + scales**2
        self._input_bounds = {}
        for name, shape in estimator._inputs.shapes.items():
            slopes = np.expand_dims(lipschitz[name], -1) if np.ndim(lipschitz[name]) == 2 else lipschitz[name]
            slopes = _constants("lipschitz", slopes, (self._count, self._count, math.prod(shape)))
            self._input_bounds[name] = slopes @ _constants("data_scale", data_scale[name], shape).ravel()

    def _widths(
        self, key: jax.Array, latest: Latest, survivors: Bool[jax.Array, " candidates"], alpha: jax.Array
    ) -> Float[jax.Array, "candidates candidates"]:
        estimates = latest.estimates
        inputs = sum(bound * estimates.input_scales[name][:, None] for name, bound in self._input_bounds.items())
        noise = self._noise / estimates.window[:, None]
        return jnp.sqrt(2 * (inputs**2 + noise) * jnp.log(2 * (self._count - 1) / alpha))


class SEIUMCB(Elimination):
    """Selects as `SEIU` does, but sooner and with no constants to supply. Its guarantee is asymptotic.

    The bands are multiple comparisons with the best, from the normal limit of the moving average, with variances and
    gradients estimated from the runs. Nothing is eliminated until the window and every stream hold `warmup` values.
    """

    def __init__(self, estimator: MovingAverage, *, alpha: float = 0.05, delta: float = 0.0, warmup: int = 30) -> None:
        super().__init__(estimator, alpha, delta)
        self._warmup = check_count("warmup", warmup, 2)

    def _widths(
        self, key: jax.Array, latest: Latest, survivors: Bool[jax.Array, " candidates"], alpha: jax.Array
    ) -> Float[jax.Array, "candidates candidates"]:
        count = self._count
        covariance = latest.estimates.covariance
        rivals = (np.arange(count)[:, None] + np.arange(1, count)) % count

        def critical(own: jax.Array, others: jax.Array) -> jax.Array:
            shared = covariance[own, own] - covariance[own, others][:, None] - covariance[own, others]
            differences = shared + covariance[others][:, others]
            units = jax.lax.rsqrt(jnp.diag(differences))
            # An eliminated rival still counts, as an independent one: that errs on the safe side.
            is_live = survivors[others] & jnp.isfinite(units)
            correlation = jnp.where(is_live[:, None] & is_live, units[:, None] * differences * units, 0)
            return largest_normal_quantile(
                key, jnp.where(jnp.eye(count - 1, dtype=bool), 1, SHRINKAGE * correlation), alpha
            )

        both = jnp.diag(covariance)[:, None] + jnp.diag(covariance)
        # With common numbers, the variance of a gap between like candidates can be lost in the rounding of their own.
        variances = jnp.maximum(both - 2 * covariance, 0) + ROUNDING * jnp.finfo(both.dtype).eps * both
        widths = jax.vmap(critical)(jnp.arange(count), jnp.asarray(rivals))[:, None] * jnp.sqrt(variances)
        sizes = jnp.stack([latest.estimates.window.max(), *(moments.rows for moments in latest.moments.values())])
        return jnp.where(sizes.min() >= self._warmup, widths, jnp.inf)


def largest_normal_quantile(
    key: jax.Array, correlation: Float[jax.Array, "size size"], alpha: float | Float[jax.Array, ""]
) -> jax.Array:
    """The c that the largest of standard normals with this correlation exceeds with probability `alpha`.

    Plain Monte Carlo sees nothing so far out. Given that one of the d normals exceeds c, let s be the mean of
    1 / (how many do). The probability is then d s P(Z > c), and s changes so slowly that a few iterations settle c.
    """
    size = len(correlation)
    normal_key, uniform_key = jax.random.split(key)
    forced = np.tile(np.arange(size), -(-TAIL_DRAWS // size))
    normals = backend.matmul(backend.normal(normal_key, (len(forced), size)), jnp.linalg.cholesky(correlation).T)
    rest = normals - correlation[forced] * normals[np.arange(len(forced)), forced][:, None]
    uniforms = 1 - backend.uniform(uniform_key, len(forced))

    def refine(_: int, tail: jax.Array) -> jax.Array:
        scores = -ndtri(tail * jnp.append(uniforms, 1))
        exceeding = (rest + correlation[forced] * scores[:-1, None] > scores[-1]).sum(axis=1)
        # If rounding spoils the factor, this is Bonferroni.
        return alpha / size / (1 / jnp.maximum(exceeding, 1)).mean()

    return -ndtri(jax.lax.fori_loop(0, REFINEMENTS, refine, jnp.asarray(alpha / size, float)))


def _constants(name: str, value: ArrayLike, shape: tuple[int, ...]) -> np.ndarray:
    try:
        array = np.broadcast_to(np.asarray(value, float), shape)
    except (TypeError, ValueError):
        raise SuqError(f"`{name}` must hold one number, or an array of shape {shape}, not {value!r}.") from None
    if not (np.isfinite(array) & (array >= 0)).all():
        raise SuqError(f"`{name}` must be finite and at least 0, not {value!r}.")
    return array
