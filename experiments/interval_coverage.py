"""Coverage and width of the calibrated and quantile intervals on correctly specified models."""

import numpy as np

import suq_jax as suq
from experiments.common.known_models import MODELS

DESIGNS = [(200, 1, 5), (50, 4, 100), (5, 2, 400), (5, 25, 10)]


def main(quick: bool) -> None:
    print("Nominal 90%. Noise is its share of the variance between configurations.")
    print(
        "| Model | B, S, n | Noise | Calibrated (too low, too high) | Width | Quantile | Width |\n" + "|---" * 7 + "|"
    )
    for name in ["learned rule"] if quick else MODELS:
        print_rows(name, quick)


def print_rows(name: str, quick: bool) -> None:
    model = MODELS[name]
    truth = model.true_mean(quick)
    for instances, stacks, replications in DESIGNS[-1:] if quick else DESIGNS:
        rng, rows = np.random.default_rng([list(MODELS).index(name), instances, stacks]), []
        sizes = {"instances": instances, "stacks": stacks, "replications": replications}
        for _ in range(3 if quick else 1000):
            result = suq.quantify(model.simulator, model.fit(rng), key=rng.integers(2**32), progress=False, **sizes)
            ours, published = result.interval(), result.interval(method="quantile")
            outputs = result.to_frame()["output"].to_numpy().reshape(-1, replications)
            noise, between = outputs.var(axis=1, ddof=1).mean() / replications, result.means().var(ddof=1)
            covered = published.low <= truth <= published.high
            rows.append([noise, between, ours.high < truth, ours.low > truth, ours.width, covered, published.width])
        noise, between, under, over, width, covered, published_width = np.mean(rows, axis=0)
        print(
            f"| {name} | {instances}, {stacks}, {replications} | {noise / between:.2f} | {1 - under - over:.1%} "
            f"({under:.1%}, {over:.1%}) | {width:.3g} | {covered:.1%} | {published_width:.3g} |",
            flush=True,
        )
