"""Bayesian optimization of a risk measure, with one Gaussian process over decisions and instances."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from jaxtyping import Bool, Float
from scipy import special, stats
from scipy.stats import qmc

from suq_jax.core.errors import SuqError
from suq_jax.core.keys import numpy_generator, stream
from suq_jax.optimization.configurations import Configurations
from suq_jax.optimization.regions import Region
from suq_jax.optimization.risks import Risk
from suq_jax.optimization.search.knowledge_gradient import base_normals, gains, residuals
from suq_jax.optimization.search.objectives import Goals
from suq_jax.report.decisions import decision_columns
from suq_jax.submodels.bayesian.gaussian_process.conditioning import Conditioned, condition
from suq_jax.submodels.bayesian.gaussian_process.hyperparameters import fit_prior

MOST_FEATURES = 6
"""Coordinates for an instance."""
PROPOSALS = 128
"""Decisions that are considered at each step."""
NEAREST = 0.003
FARTHEST = 0.3
"""The range of the local proposals' standard deviations, as shares of the box."""
OPTIMISM = (0.0, 0.5, 1.0, 2.0, 4.0)
"""Standard deviations of the risk. The best proposal under each contends for the next evaluation."""
RANDOM_CONTENDERS = 3
PAIRS = 48
"""Of a contender and a configuration, whose knowledge gradient is computed."""
DRAWS = 64
"""From the posterior, for an expected risk."""
GAIN_DRAWS = 8
"""Of those, for a knowledge gradient."""
NODES = 7
"""Of the Gauss-Hermite rule over the next observation."""
SAFE = 0.95
"""The probability of meeting its constraints that a recommended decision needs."""


class GridPosterior(NamedTuple):
    """The Gaussian process's posterior for one goal's mean cost, at every proposal and configuration."""

    process: Conditioned
    grid: Float[jax.Array, "proposals configurations coordinates"]
    means: Float[jax.Array, "proposals configurations"]
    normals: Float[jax.Array, "draws configurations"]
    draws: Float[jax.Array, "proposals draws configurations"]


def search(
    evaluate: Callable[[np.ndarray, int, jax.Array], np.ndarray],
    configurations: Configurations,
    goals: Goals,
    region: Region,
    key: jax.Array,
    steps: int,
) -> tuple[np.ndarray, str, pd.DataFrame]:
    """The decision, why the search stopped, and its trace.

    `evaluate(decision, configuration, key)` gives the mean cost of each goal, and is called `steps` times.
    """
    features = instance_features(configurations)
    size = region.low.size
    rng = numpy_generator(stream(key, "proposals"))
    initial = 2 * (size + features.shape[1]) + 4  # Two for each length scale, and a few for the rest of the prior.
    if steps <= initial:
        raise SuqError(f"The process starts from {initial} evaluations here, so `steps` must be more than that.")
    initial_design = qmc.LatinHypercube(size, seed=rng).random(initial)
    points = np.zeros((steps, size + features.shape[1]))
    rows = np.zeros(steps, int)
    outputs = np.zeros((len(goals.labels), steps))
    best = np.full((steps, size), np.nan)
    estimates = np.full((steps, len(goals.labels) + 1), np.nan)

    def decision_at(unit: np.ndarray) -> np.ndarray:
        return region.low + region.scale * unit.reshape(unit.shape[:-1] + region.low.shape)

    incumbent = initial_design[0]
    for step in range(steps):
        if step < initial:
            unit = initial_design[step]
            rows[step] = rng.integers(len(features))
        points[step] = np.append(unit, features[rows[step]])
        outputs[:, step] = evaluate(decision_at(unit), rows[step], jax.random.fold_in(stream(key, "runs"), step))
        if step + 1 >= initial:
            proposals = _propose(rng, incumbent)
            present = np.arange(steps) <= step
            with jax.enable_x64(True):
                pair_key, *keys = jax.random.split(jax.random.fold_in(key, step), 1 + len(outputs))
                posteriors = [
                    fit_posterior(own, points, values, present, proposals, features)
                    for own, values in zip(keys, outputs, strict=True)
                ]
                if goals.constraints:
                    found = choose_within_limits(jax.device_get(posteriors), goals)
                else:
                    found = jax.device_get(choose_next(pair_key, posteriors[0], goals.risk))
            leader, estimates[step], chosen, row = found
            if not np.isfinite(estimates[step]).all():
                raise SuqError("The Gaussian process could not be fitted to these outputs. Try `candidates`.")
            incumbent = best[step] = proposals[leader]
            unit = proposals[chosen]
            rows[step + 1 : step + 2] = row

    tried = {
        name.replace("decision", "tried"): v for name, v in decision_columns(decision_at(points[:, :size])).items()
    }
    labels = [*goals.labels, "improvement" if goals.constraints else "knowledge_gradient"]
    columns = decision_columns(decision_at(best)) | dict(zip(labels, estimates.T, strict=True))
    trace = pd.DataFrame(columns | tried | {"configuration": rows, "output": outputs[0]})
    stopped = "budget" if (estimates[-1, 1:-1] <= goals.limits).all() else "infeasible"
    return decision_at(incumbent), stopped, trace.rename_axis("step")


def instance_features(configurations: Configurations) -> Float[np.ndarray, "configurations features"]:
    """Coordinates for the configurations: their parameters, or the leading principal components of many."""
    count = len(configurations)
    leaves = jax.tree.leaves(configurations.stacked())
    if any(leaf.dtype.kind not in "biuf" for leaf in leaves):
        raise SuqError('method="gp" needs instances that consist of numbers. Use `candidates`.')
    blocks = [np.zeros((count, 0))]
    for leaf in leaves:
        block = np.asarray(leaf, float).reshape(count, -1)
        block = block[:, np.isfinite(block).all(axis=0)]
        block = block[:, np.ptp(block, axis=0) > 0]
        # Each array weighs the same, so that a network's many weights do not drown a single rate.
        blocks.append((block - block.mean(axis=0)) / block.std(axis=0) / max(1, block.shape[1]) ** 0.5)
    features = np.concatenate(blocks, axis=1)
    if features.shape[1] <= MOST_FEATURES:
        return features
    left, sizes, _ = np.linalg.svd(features, full_matrices=False)
    return (left * sizes)[:, : min(MOST_FEATURES, (sizes > 1e-9 * sizes[0]).sum())]


def _propose(rng: np.random.Generator, incumbent: Float[np.ndarray, " size"]) -> Float[np.ndarray, "proposals size"]:
    """Points in the unit box: half of them anywhere, half near the best so far, and that one itself."""
    anywhere = qmc.LatinHypercube(len(incumbent), seed=rng).random(PROPOSALS // 2)
    widths = np.append(0.0, np.geomspace(NEAREST, FARTHEST, PROPOSALS // 2 - 1))[:, None]
    return np.concatenate([anywhere, np.clip(incumbent + widths * rng.standard_normal(anywhere.shape), 0, 1)])


@jax.jit
def fit_posterior(
    key: jax.Array,
    points: Float[np.ndarray, "steps coordinates"],
    outputs: Float[np.ndarray, " steps"],
    present: Bool[np.ndarray, " steps"],
    proposals: Float[np.ndarray, "proposals size"],
    features: Float[np.ndarray, "configurations features"],
) -> GridPosterior:
    process = condition(fit_prior(points, outputs, present), points, outputs, present)
    grid = jax.vmap(lambda unit: jnp.column_stack([jnp.tile(unit, (len(features), 1)), features]))(proposals)
    means = jax.vmap(process.mean)(grid)
    normals = base_normals(key, DRAWS, len(features))
    draws = means[:, None] + residuals(jax.vmap(process.covariance)(grid, grid), normals)[1]
    return GridPosterior(process, grid, means, normals, draws)


@functools.partial(jax.jit, static_argnames="risk")
def choose_next(
    key: jax.Array, posterior: GridPosterior, risk: Risk
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The best proposal; its expected risk and the largest gain; and the proposal and configuration to run next."""
    process, grid, means, normals, draws = posterior
    risks = risk(draws)
    count = grid.shape[1]
    expected = risks.mean(axis=1)
    optimistic = jnp.argmin(expected - jnp.array(OPTIMISM)[:, None] * risks.std(axis=1), axis=1)
    contenders = jnp.append(optimistic, jnp.arange(RANDOM_CONTENDERS))
    joint = grid[contenders].reshape(-1, grid.shape[-1])
    shape = (len(contenders), count)
    pairs = jax.random.permutation(key, len(joint))[:PAIRS]
    covariance = process.covariance(joint, joint).reshape(shape * 2)
    few = normals[:: DRAWS // GAIN_DRAWS]
    gained = gains(means[contenders], covariance, process.prior.noise, few, pairs, risk=risk, nodes=NODES)
    contender, row = jnp.divmod(pairs[gained.argmax()], count)
    return expected.argmin(), jnp.stack([expected.min(), gained.max()]), contenders[contender], row


def choose_within_limits(posteriors: list[GridPosterior], goals: Goals) -> tuple[int, np.ndarray, int, int]:
    """As `choose_next`, from a posterior for each goal, but by expected improvement times the chance of feasibility.

    The knowledge gradient of the objective would see no worth in learning where a limit lies.
    """
    risks = np.stack([risk(posterior.draws) for risk, posterior in zip(goals.risks, posteriors, strict=True)])
    expected = risks.mean(axis=-1)
    spreads = np.maximum(risks.std(axis=-1), 1e-100)
    log_feasible = special.log_ndtr((goals.limits[:, None] - expected[1:]) / spreads[1:]).sum(axis=0)
    is_safe = log_feasible >= np.log(SAFE)
    leader = np.where(is_safe, expected[0], np.inf).argmin() if is_safe.any() else log_feasible.argmax()
    scores = (expected[0, leader] - expected[0]) / spreads[0]
    improvements = spreads[0] * (scores * special.ndtr(scores) + stats.norm.pdf(scores)) * np.exp(log_feasible)
    chosen = improvements.argmax() if is_safe.any() else leader

    # Of that decision's configurations, the one whose run would explain the largest shares of the risks' variances.
    explained = np.zeros(posteriors[0].means.shape[1])
    for posterior, deviations, spread in zip(posteriors, risks[:, chosen], spreads[:, chosen], strict=True):
        costs = posterior.draws[chosen] - posterior.means[chosen]
        covariances = (deviations - deviations.mean()) / spread @ costs / len(costs)
        explained += covariances**2 / (costs.var(axis=0) + posterior.process.prior.noise)
    return int(leader), np.append(expected[:, leader], improvements[chosen]), int(chosen), int(explained.argmax())
