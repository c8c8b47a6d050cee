"""How often the bias interval covers zero on aligned twins, and how often it finds a real offset."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

import suq_jax as suq
from experiments.common.known_models import MODELS

QUEUE = MODELS["M/M/1, load 0.7"]
EPOCHS = 18
CUSTOMERS = 20
OFFSET = 1.5


def epoch(key: jax.Array, models: dict[str, Any], state: jax.Array) -> dict[str, jax.Array]:
    """The next customers of a single server, of whom the first waits `state`."""
    gap_key, service_key = jax.random.split(key)
    steps = models["service"].sample(service_key, (CUSTOMERS,)) - models["gap"].sample(gap_key, (CUSTOMERS,))
    last, waits = jax.lax.scan(lambda wait, step: (jnp.maximum(wait + step, 0), wait), state, steps)
    return {"wait": waits.mean(), "backlog": last}


@jax.jit
def real_day(key: jax.Array) -> tuple[jax.Array, jax.Array]:
    def advance(state: jax.Array, key: jax.Array) -> tuple[jax.Array, tuple[jax.Array, jax.Array]]:
        outputs = epoch(key, QUEUE.truth, state)
        return outputs["backlog"], (state, outputs["wait"])

    return jax.lax.scan(advance, jnp.zeros(()), jax.random.split(key, EPOCHS))[1]


def main(quick: bool) -> None:
    trials, rng = 3 if quick else 1000, np.random.default_rng(0)
    exact = {name: suq.Fixed(law) for name, law in QUEUE.truth.items()}
    print(f"{trials} twins of a single-server queue, {EPOCHS} epochs, B = 16, S = 2, n = 10; nominal 90%.")
    print(f"| Submodels | Method | Covers zero | Width | Finds an offset of {OFFSET} |\n" + "|---" * 5 + "|")
    for label, observations in [("exact", None), ("fitted to 1,000 observations each", 1000), ("to 100", 100)]:
        rows: dict[str, list[list[float]]] = {"calibrated": [], "quantile": []}
        for _ in range(trials):
            states, observed = map(np.asarray, real_day(jax.random.key(rng.integers(2**31))))
            submodels = exact if observations is None else QUEUE.fit(rng, gap=observations, service=observations)
            sizes = {"instances": 16, "stacks": 2, "replications": 10}
            result = suq.quantify(epoch, submodels, key=rng.integers(2**32), states=states, progress=False, **sizes)
            for method, results in rows.items():
                aligned = result.bias(observed, method=method, kpi="wait")
                shifted = result.bias(observed - OFFSET, method=method, kpi="wait")
                results.append([aligned.low <= 0 <= aligned.high, aligned.width, shifted.low > 0])
        for method, results in rows.items():
            covers, width, finds = np.mean(results, axis=0)
            print(f"| {label} | {method} | {covers:.1%} | {width:.2f} | {finds:.1%} |", flush=True)
