"""Coverage and bias of the call-log model on synthetic centers whose truth is known."""

import numpy as np
import pandas as pd

from experiments.common.call_logs import READING, TrueCenter, kpis
from suq_jax import queueing

DAYS = 20
CASES = {
    "steady staffing, given": (TrueCenter(), TrueCenter.agents),
    "steady staffing, inferred": (TrueCenter(), None),
    "breaks, inferred": (TrueCenter(agents=7, breaks=4), None),
    "breaks, light load, inferred": (TrueCenter(agents=9, breaks=4), None),
}


def main(quick: bool) -> dict[str, dict]:
    """Case -> the `table` with a row for each log and KPI, and the `last log`."""
    logs, true_days, instances = (1, 20, 4) if quick else (40, 2000, 32)
    print(f"Means over {logs} logs of {DAYS} days; 90% intervals; the truth from {true_days} days.")
    figures = {}
    for case, (center, staffing) in list(CASES.items())[: 1 if quick else None]:
        rng = np.random.default_rng(0)
        rows = []
        truth = kpis(center.log(rng, true_days))
        for key in range(logs):
            log = center.log(rng, DAYS)
            model = queueing.fit_call_log(queueing.read_call_log(log, **READING), staffing=staffing)
            result = model.quantify(key=key, instances=instances, stacks=1, replications=64, split_groups=False)
            for kpi, value in truth.items():
                interval = result.interval(kpi=kpi)
                covered = interval.low <= value <= interval.high
                rows.append((kpi, value, model.observed[kpi], interval.estimate, interval.high - interval.low, covered))
        table = pd.DataFrame(rows, columns=[case, "truth", "observed", "estimate", "width", "coverage"])
        print(table.groupby(case, sort=False).mean().to_string(float_format="{:.3f}".format), flush=True)
        figures[case] = {"table": table.set_index(case), "last log": log}
    return figures
