"""The README's picture: the intervals and the attribution of its example."""

import re
from pathlib import Path

import suq_jax as suq
from experiments.common.figures import new_figure

ROOT = Path(__file__).parent.parent
PICTURE = Path("docs/images/study.png")


def main(quick: bool) -> dict:
    """The example's `submodels` and its `result`."""
    namespace = {}
    readme = (ROOT / "README.md").read_text(encoding="utf-8")
    exec(re.findall(r"^```python\n(.*?)^```", readme, re.MULTILINE | re.DOTALL)[0], namespace)

    figure = new_figure(8.5, 3.2)
    left, right = figure.subplots(1, 2, width_ratios=[5, 4])
    suq.report.plot_intervals(namespace["result"], ax=left).set_title("How wrong could the estimate be?", loc="left")
    suq.report.plot_attribution(namespace["result"], ax=right).set_title("Which submodel is to blame?", loc="left")
    left.set_xlabel("Mean wait, with 90% intervals")
    if quick:
        figure.draw_without_rendering()
    else:
        (ROOT / PICTURE).parent.mkdir(exist_ok=True)
        figure.savefig(ROOT / PICTURE, dpi=130, metadata={"Software": None})
        print(f"Wrote {PICTURE}")
    return {name: namespace[name] for name in ("submodels", "result")}
