"""Bayesian optimization of a risk measure, with one Gaussian process over decisions and instances."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy.stats import qmc

from suq_jax.errors import SuqError
from suq_jax.keys import numpy_generator, stream
from suq_jax.optimization.configurations import Configurations
from suq_jax.optimization.knowledge import base_normals, gains, residuals
from suq_jax.optimization.regions import Region, decision_columns
from suq_jax.optimization.risks import Risk
from suq_jax.submodels.bayesian.conditioning import condition
from suq_jax.submodels.bayesian.hyperparameters import fit_prior

MOST_FEATURES = 6
PROPOSALS = 128
OPTIMISM = (0.0, 0.5, 1.0, 2.0, 4.0)
"""Standard deviations of the risk. The best proposal under each contends for the next evaluation."""
RANDOM_CONTENDERS = 3
PAIRS, DRAWS, GAIN_DRAWS, NODES = 48, 64, 8, 7


def search(
    evaluate: Callable[[np.ndarray, int, jax.Array], float],
    configurations: Configurations,
    risk: Risk,
    region: Region,
    *,
    key: jax.Array,
    steps: int,
) -> tuple[np.ndarray, pd.DataFrame]:
    """The decision of least expected risk after `steps` calls of `evaluate(decision, configuration, key)`."""
    features, size = instance_features(configurations), region.low.size
    rng, initial = numpy_generator(stream(key, "proposals")), 2 * (size + features.shape[1]) + 4
    if steps <= initial:
        raise SuqError(f"The process starts from {initial} evaluations here, so `steps` must be more than that.")
    opening = qmc.LatinHypercube(size, seed=rng).random(initial)
    points, outputs, rows = np.zeros((steps, size + features.shape[1])), np.zeros(steps), np.zeros(steps, int)
    best, estimates = np.full((steps, size), np.nan), np.full((steps, 2), np.nan)

    def decision_at(unit: np.ndarray) -> np.ndarray:
        return region.low + region.scale * unit.reshape(unit.shape[:-1] + region.low.shape)

    incumbent = opening[0]
    for step in range(steps):
        if step < initial:
            unit, rows[step] = opening[step], rng.integers(len(features))
        points[step] = np.append(unit, features[rows[step]])
        outputs[step] = evaluate(decision_at(unit), rows[step], jax.random.fold_in(stream(key, "runs"), step))
        if step + 1 >= initial:
            proposals, present = _propose(rng, incumbent), np.arange(steps) <= step
            with jax.enable_x64(True):
                found = choose_next(jax.random.fold_in(key, step), points, outputs, present, proposals, features, risk)
                leader, estimates[step], chosen, row = jax.device_get(found)
            if not np.isfinite(estimates[step]).all():
                raise SuqError("The Gaussian process could not be fitted to these outputs. Try `candidates`.")
            incumbent = best[step] = proposals[leader]
            unit, rows[step + 1 : step + 2] = proposals[chosen], row

    tried = {
        name.replace("decision", "tried"): v for name, v in decision_columns(decision_at(points[:, :size])).items()
    }
    columns = decision_columns(decision_at(best)) | {"value": estimates[:, 0], "knowledge_gradient": estimates[:, 1]}
    trace = pd.DataFrame(columns | tried | {"configuration": rows, "output": outputs})
    return decision_at(incumbent), trace.rename_axis("step")


def instance_features(configurations: Configurations) -> np.ndarray:
    """Coordinates for the configurations: their parameters, or the leading principal components of many."""
    count, leaves = len(configurations), jax.tree.leaves(configurations.stacked())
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


def _propose(rng: np.random.Generator, incumbent: np.ndarray) -> np.ndarray:
    """Points in the unit box: half of them anywhere, half near the best so far, and that one itself."""
    anywhere = qmc.LatinHypercube(len(incumbent), seed=rng).random(PROPOSALS // 2)
    widths = np.append(0.0, np.geomspace(0.003, 0.3, PROPOSALS // 2 - 1))[:, None]
    return np.concatenate([anywhere, np.clip(incumbent + widths * rng.standard_normal(anywhere.shape), 0, 1)])


@functools.partial(jax.jit, static_argnames="risk")
def choose_next(
    key: jax.Array, points: Any, outputs: Any, present: Any, proposals: Any, features: Any, risk: Risk
) -> tuple[jax.Array, jax.Array, jax.Array, jax.Array]:
    """The best proposal; its expected risk and the largest gain; and the proposal and configuration to run next."""
    process = condition(fit_prior(points, outputs, present), points, outputs, present)
    count, (normal_key, pair_key) = len(features), jax.random.split(key)
    grid = jax.vmap(lambda unit: jnp.column_stack([jnp.tile(unit, (count, 1)), features]))(proposals)
    means = jax.vmap(process.mean)(grid)
    normals = base_normals(normal_key, DRAWS, count)
    risks = risk(means[:, None] + residuals(jax.vmap(process.covariance)(grid, grid), normals)[1])
    expected = risks.mean(axis=1)

    hopeful = jnp.argmin(expected - jnp.array(OPTIMISM)[:, None] * risks.std(axis=1), axis=1)
    contenders = jnp.append(hopeful, jnp.arange(RANDOM_CONTENDERS))
    joint, shape = grid[contenders].reshape(-1, grid.shape[-1]), (len(contenders), count)
    pairs = jax.random.permutation(pair_key, len(joint))[:PAIRS]
    covariance = process.covariance(joint, joint).reshape(shape * 2)
    few = normals[:: DRAWS // GAIN_DRAWS]
    gained = gains(means[contenders], covariance, process.prior.noise, few, pairs, risk=risk, nodes=NODES)
    contender, row = jnp.divmod(pairs[gained.argmax()], count)
    return expected.argmin(), jnp.stack([expected.min(), gained.max()]), contenders[contender], row
