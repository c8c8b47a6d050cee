"""How the supply chain's intervals sit against its true cost."""

import jax
import numpy as np

import suq_jax as suq
from experiments.common.rates import print_table, rate

METHODS = ("calibrated", "quantile", "conventional")


def mean_and_error(values) -> str:
    return f"{np.mean(values):.1f} ± {np.std(values, ddof=1) / np.sqrt(len(values)):.1f}"


def main(quick: bool) -> None:
    example = suq.examples.supply_chain()
    true_costs = np.asarray(
        suq.simulate(example.simulator, example.truth, key=0, replications=4000 if quick else 40_000)
    )
    truth, results = true_costs.mean(), []
    for study in range(2 if quick else 50):
        data_key, key = jax.random.split(jax.random.key(study))
        sizes = {"instances": 7 if quick else 11, "stacks": 4, "replications": 64}
        results.append(suq.quantify(example.simulator, example.fit(data_key), key=key, progress=False, **sizes))

    rows = []
    for method in METHODS:
        intervals = [result.interval(method=method) for result in results]
        estimate, low, high = np.transpose([(each.estimate, each.low, each.high) for each in intervals])
        misses = (high < truth).sum(), (low > truth).sum()
        covered = rate((low <= truth) & (truth <= high))
        rows.append([method, covered, *misses, mean_and_error(high - low), mean_and_error(estimate - truth)])
    title = f"90% intervals in {len(results)} studies. The true cost is {mean_and_error(true_costs)}."
    print_table(title, ["Method", "Coverage", "Wholly below", "Wholly above", "Width", "Bias"], rows)

    shares = sum(result.attribution()["share"] for result in results) / len(results)
    print("\nMean shares:", ", ".join(f"{source} {share:.2f}" for source, share in shares.items()))
    for name, score in (("line", "oob_coverage"), ("scheduler", "oob_accuracy")):
        print(f"Mean {score} of {name}: {np.mean([result.diagnostics[name][score] for result in results]):.3f}")
