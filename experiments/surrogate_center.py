"""Surrogate-uncertainty paper, Table 2 and Figures 2 and 3: the stationary center with tree and BNN routers."""

import warnings

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure
from experiments.common.rates import mean, print_table, rate

INPUTS = ["arrivals_1", "arrivals_2", "handle_1", "handle_2"]
ROUTERS = ["contact_routing", "expert_routing"]
INSTANCES = 5
FEWEST_STACKS = 3


def main(quick: bool) -> dict[str, dict]:
    """Surrogate -> the `truth` of each day, and each macro-replication's `intervals` and routers' `accuracies`.

    The paper observes the center once. We repeat that, to give each figure a Monte Carlo error.
    """
    trials, stacks, days = (2, 5, 50) if quick else (40, 25, 20_000)
    figure = new_figure(11, 7)
    figures = {}
    for surrogate, (above, below) in zip(["tree"] if quick else ["tree", "bnn"], figure.subplots(2, 2).T, strict=False):
        example = suq.examples.contact_center(surrogate=surrogate)
        truth = suq.simulate(example.simulator, example.truth, key=0, replications=days, progress=False)
        results, intervals = zip(*(_study(example, trial, stacks) for trial in range(trials)), strict=True)

        rows = []
        for case in intervals[0]:
            estimate, low, high = np.array([(i[case].estimate, i[case].low, i[case].high) for i in intervals]).T
            covers = (low <= truth.mean()) & (truth.mean() <= high)
            rows.append([case, mean(estimate, 2), mean(high - low, 2), rate(covers)])
        title = f"{surrogate}, {trials} macro-replications; the truth is {mean(truth, 3)}"
        print_table(title, ["Interval", "Estimate", "Width", "Coverage"], rows)
        measure = "oob_accuracy" if surrogate == "tree" else "held_out_accuracy"
        accuracies = {router: [result.diagnostics[router][measure] for result in results] for router in ROUTERS}
        for router, values in accuracies.items():
            print(f"{router}: accuracy {mean(values, 3)}")
        figures[surrogate] = {"truth": truth, "intervals": intervals, "accuracies": accuracies}

        shares = {m: pd.DataFrame([r.attribution(method=m)["share"] for r in results]) for m in ("tree", "components")}
        rows = [[method, *(mean(table[source], 3) for source in table)] for method, table in shares.items()]
        print_table("Shares", ["Method", *shares["tree"]], rows)
        means, errors = (pd.DataFrame({m: t.agg(name) for m, t in shares.items()}) for name in ("mean", "sem"))
        means.plot.barh(ax=above, xerr=errors, title=surrogate, xlabel="Share", ylabel="")

        paths = [_shares_by_stacks(result, stacks) for result in results]
        leaders = pd.DataFrame([path.idxmax(axis=1) for path in paths])
        print(f"Leaders by the tree: {leaders[stacks].value_counts().to_dict()}")
        for used in range(5, stacks, 5):
            print(f"  already the leader at {used} stacks: {rate(leaders[used] == leaders[stacks])}")
        paths[0].plot(ax=below, xlabel="Stacks", ylabel="Share by the tree, first data set", marker=".")
        below.set_ylim(0, 1.35 * paths[0].max(axis=None))
        below.legend(loc="upper center", ncols=3, fontsize="small")
    save_figure(figure, "surrogate_center")
    return figures


def _study(example: suq.examples.Example, trial: int, stacks: int) -> tuple[suq.Result, dict[str, suq.Interval]]:
    submodels = example.fit(2 * trial + 1)
    options = {"key": 2 * trial + 2, "instances": INSTANCES, "stacks": stacks, "replications": 10}
    options |= {"common_numbers": False, "progress": False}
    with warnings.catch_warnings():
        # The paper trains on five days, and its instances of the inputs can give longer queues than those had.
        warnings.filterwarnings("ignore", ".*_routing' extrapolates", suq.SuqWarning)
        none, inputs, every = (
            suq.quantify(example.simulator, submodels, vary=v, **options) for v in ([], INPUTS, None)
        )
    return every, {
        "Conventional": none.interval(method="conventional"),
        "Inputs, `quantile`": inputs.interval(method="quantile"),
        "All, `quantile`": every.interval(method="quantile"),
        "All, `calibrated`": every.interval(),
    }


def _shares_by_stacks(result: suq.Result, stacks: int) -> pd.DataFrame:
    runs = result.to_frame()
    sources = list(result.attribution().index[:-2])
    shares = {}
    for used in range(FEWEST_STACKS, stacks + 1):
        partial = suq.analyze(runs[runs["configuration"] < used * INSTANCES], kpi="output", submodels=sources)
        shares[used] = partial.attribution(method="tree")["share"].iloc[:-2]
    return pd.DataFrame(shares).T
