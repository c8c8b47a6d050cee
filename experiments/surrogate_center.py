"""Surrogate-uncertainty paper, Table 2 and Figures 2 and 3: the stationary center with tree and BNN routers."""

import numpy as np
import pandas as pd

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure

INPUTS = ["arrivals_1", "arrivals_2", "handle_1", "handle_2"]


def main(quick: bool) -> None:
    sizes = {"instances": 5, "stacks": 3 if quick else 25, "replications": 10}
    figure, shares = new_figure(11, 7), {}
    for surrogate, (above, below) in zip(["tree"] if quick else ["tree", "bnn"], figure.subplots(2, 2).T, strict=False):
        example = suq.examples.contact_center(surrogate=surrogate)
        submodels = example.fit(0)
        result = suq.quantify(example.simulator, submodels, key=1, progress=False, **sizes)
        print(f"{surrogate}: {result.diagnostics}")
        if not quick:
            days = suq.simulate(example.simulator, example.truth, key=2, replications=20_000, progress=False)
            print(f"  truth: {days.mean():.3f} ± {days.std() / np.sqrt(len(days)):.3f}")
            for label, vary, method in [("conventional", [], "conventional"), ("inputs, quantile", INPUTS, "quantile")]:
                partial = suq.quantify(example.simulator, submodels, key=1, vary=vary, progress=False, **sizes)
                print(f"  {label}: {partial.interval(method=method)}")
        for method in ("quantile", "calibrated"):
            print(f"  all, {method}: {result.interval(method=method)}")
        shares[surrogate] = pd.DataFrame({m: result.attribution(method=m)["share"] for m in ("tree", "components")})
        shares[surrogate].plot.barh(ax=above, title=surrogate, xlabel="Share", ylabel="")

        runs, by_stacks = result.to_frame(), {}
        for stacks in range(3, sizes["stacks"] + 1):
            first = runs[runs["configuration"] < stacks * sizes["instances"]]
            partial = suq.analyze(first, kpi="output", submodels=list(submodels))
            by_stacks[stacks] = partial.attribution(method="tree")["share"].iloc[:-2]
        by_stacks = pd.DataFrame(by_stacks).T
        by_stacks.plot(ax=below, xlabel="Stacks", ylabel="Share by the tree", marker=".")
        print(f"  leader by stacks, from 3: {' '.join(by_stacks.idxmax(axis=1))}")
    print(pd.concat(shares, axis=1).round(3))
    save_figure(figure, "surrogate_center")
