"""Errors of the attribution methods, and coverage of the bounds, where the true shares are known."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq

NAMES = ["a", "b", "c", "d"]
SLOPES = np.array([3.0, 2.0, 1.0, 0.0])
SIZES = {"instances": 64, "stacks": 8, "replications": 10}
ISHIGAMI = np.array([0.313905, 0.442411, 0.0, 0.0, 0.243684, 0.0])


def additive(key: jax.Array, m: dict[str, Any]) -> jax.Array:
    return jnp.stack([m[name] for name in NAMES]) @ SLOPES + 3 * jax.random.normal(key)


def product(key: jax.Array, m: dict[str, Any]) -> jax.Array:
    return m["a"] * m["b"] + jax.random.normal(key)


def ishigami(key: jax.Array, m: dict[str, Any]) -> jax.Array:
    return jnp.sin(m["a"]) * (1 + 0.1 * m["c"] ** 4) + 7 * jnp.sin(m["b"]) ** 2


def true_variances(simulator: Any, x: np.ndarray | None) -> np.ndarray:
    """By source, interaction and noise: over the instances `x`, or over their distribution if that is None."""
    if simulator is additive:
        return np.append(SLOPES**2 * (1 if x is None else x.var(axis=1, ddof=1)), [0, 0.9])
    if x is None:
        return np.array([0, 0, 0, 0, 1, 0.1]) if simulator is product else ISHIGAMI
    # Both have the form f g + h, whose main effects are var(f) mean(g)^2 and var(g) mean(f)^2.
    f, g = (x[0], x[1]) if simulator is product else (np.sin(x[0]), 1 + 0.1 * x[2] ** 4)
    first, second, both = f.var(ddof=1) * g.mean() ** 2, g.var(ddof=1) * f.mean() ** 2, f.var(ddof=1) * g.var(ddof=1)
    if simulator is product:
        return np.array([first, second, 0, 0, both, 0.1])
    return np.array([first, (7 * np.sin(x[1]) ** 2).var(ddof=1), second, 0, both, 0])


def main(quick: bool) -> None:
    trials = {"components": 2, "tree": 1, "bagged": 1} if quick else {"components": 300, "tree": 100, "bagged": 10}
    print(f"B = 64, S = 8, n = 10; d is inert. Macro-replications: {trials}.")
    print("| Model | Method | Mean shares: a, b, c, d, interaction, noise | Worst error | Bounds cover |")
    print("|---" * 5 + "|")
    for simulator in (additive, product, ishigami):
        rng, population = np.random.default_rng(0), true_variances(simulator, None)
        population, rows = population / population.sum(), {method: [] for method in trials}
        for trial in range(max(trials.values())):
            x = rng.uniform(-np.pi, np.pi, (4, 64)) if simulator is ishigami else rng.normal(size=(4, 64))
            result = suq.quantify(simulator, dict(zip(NAMES, map(suq.Instances, x), strict=True)), key=trial, **SIZES)
            drawn = true_variances(simulator, x)
            for method in (method for method in trials if trial < trials[method]):
                table = result.attribution(method=method, trees=2 if quick else 50)
                covered = ((table["low"] <= population) & (population <= table["high"]))[population > 0]
                rows[method].append(
                    [*table["share"], np.abs(table["share"] - drawn / drawn.sum()).max(), covered.mean()]
                )
        print(f"| {simulator.__name__} | truth | {', '.join(f'{share:.3f}' for share in population)} | | |")
        for method, results in rows.items():
            *shares, worst, covered = np.mean(results, axis=0)
            bounds = "" if method == "tree" else f"{covered:.0%}"
            print(
                f"| | {method} | {', '.join(f'{share:.3f}' for share in shares)} | {worst:.3f} | {bounds} |", flush=True
            )
