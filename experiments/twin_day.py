"""Main paper, Figures 5 and 6: one day of the twin, with its intervals, importance and bias."""

import pandas as pd

import suq_jax as suq
from experiments.common.figures import new_figure, save_figure

DESIGN = {"instances": 8, "stacks": 6, "replications": 51}
PUBLISHED_BIAS = {"frequentist": "-0.33 to -0.12", "Bayesian": "-0.61 to -0.38"}


def main(quick: bool) -> dict[str, dict]:
    """Paradigm -> its `intervals` by method, the default `bias`, and the `shares`."""
    paradigms = ["frequentist"] if quick else ["frequentist", "Bayesian"]
    figure = new_figure(11, 7)
    shares = {}
    design = DESIGN | {"replications": 12} if quick else DESIGN
    figures = {}
    for paradigm, (above, below) in zip(paradigms, figure.subplots(2, 2).T, strict=False):
        example = suq.examples.contact_center_twin(bayesian=paradigm == "Bayesian")
        day = example.observe(0)
        result = suq.quantify(
            example.simulator, day.submodels, key=1, states=day.states, common_numbers=False, progress=False, **design
        )
        truth = day.observed
        if not quick:
            truth = suq.simulate(example.simulator, example.truth, key=2, replications=1000, states=day.states).mean(1)

        print(f"{paradigm}, {design}")
        intervals = {method: result.interval(method=method) for method in ("conventional", "quantile", "calibrated")}
        for offset, (method, interval) in enumerate(intervals.items()):
            covered = (interval.low <= truth) & (truth <= interval.high)
            print(f"  {method}: covers {covered.sum()} of {len(truth)} epochs, mean width {interval.width.mean():.2f}")
            epochs = [epoch + (offset - 1) / 4 for epoch in range(len(truth))]
            above.vlines(epochs, interval.low, interval.high, colors=f"C{offset}", label=method)
        above.plot(truth, "k.", label="truth")
        above.set(
            title=paradigm,
            xticks=range(0, len(truth), 2),
            ylim=(0, None),
            xlabel="Epoch",
            ylabel="Mean wait of group 2, minutes",
        )
        above.legend(loc="lower left", ncols=2)
        for method in ("quantile", "calibrated"):
            print(f"  bias, {method}: {result.bias(day.observed, method=method)}")
        print(f"  bias, published for their day: {PUBLISHED_BIAS[paradigm]}")

        methods = {m: result.attribution(method=m, trees=2 if quick else 40)["share"] for m in ("bagged", "components")}
        shares[paradigm] = pd.DataFrame(methods)
        shares[paradigm].plot.barh(ax=below, xlabel="Share", ylabel="")
        figures[paradigm] = {"intervals": intervals, "bias": result.bias(day.observed), "shares": shares[paradigm]}
    print(pd.concat(shares, axis=1).round(3))
    save_figure(figure, "twin_day")
    return figures
