"""The monitor's false alarms, and how soon it finds a change."""

import numpy as np

import suq_jax as suq
from experiments.common.rates import print_table, rate

ALIGNED = {
    "1 normal KPI, r = 100": lambda generator, epochs: generator.standard_normal((epochs, 101)),
    "1 count KPI, r = 10": lambda generator, epochs: generator.poisson(2, (epochs, 11)),
    "3 zero-inflated KPIs, r = 10": lambda generator, epochs: np.maximum(generator.normal(size=(epochs, 11, 3)), 0),
}
# (shift, factor on the standard deviation, first epoch of the change, KPIs, replications)
CHANGES = [
    (1, 1, 200, 1, 100),
    (1, 1, 200, 1, 10),
    (1, 1, 200, 10, 10),
    (1, 1, 0, 1, 100),
    (1, 1, 2000, 1, 100),
    (0.5, 1, 200, 1, 100),
    (0, 2, 200, 1, 100),
    (0, 0.5, 200, 1, 100),
]
FOLLOWED = 300


def main(quick: bool) -> dict[str, dict]:
    """Each aligned twin's `false alarms`, and each change's `detections`."""
    generator = np.random.default_rng(0)
    twins = 3 if quick else 1000
    false_alarms = {}
    for name, draw in ALIGNED.items():
        histories = (draw(generator, 1000) for _ in range(twins))
        false_alarms[name] = [suq.monitor(each[:, 0], each[:, 1:], key=0).rejected for each in histories]
    rows = [[name, rate(alarms)] for name, alarms in false_alarms.items()]
    print_table(f"False alarms within 1,000 epochs at alpha = 0.05, over {twins} twins.", ["twin", "rate"], rows)

    twins = 3 if quick else 300
    detections = {change: detect(generator, twins, *change) for change in CHANGES}
    rows = [[*change, *summary(found)] for change, found in detections.items()]
    header = ["shift", "spread", "from epoch", "KPIs", "r", "median delay", "90% delay", "named rightly"]
    title = f"One KPI changes, over {twins} twins. A delay counts the changed epochs up to the alarm, inclusive."
    print_table(title, [*header, "median error of `since`"], rows)
    return {"false alarms": false_alarms, "detections": detections}


def detect(generator, twins, shift, spread, start, kpis, replications):
    """The finding and `since` are read at the alarm. Twins with an earlier, false alarm are left out."""
    expected = "too low" if shift else "too narrow" if spread > 1 else "too wide"
    waits = []
    right = []
    errors = []
    for _ in range(twins):
        values = generator.standard_normal((start + FOLLOWED, replications + 1, kpis), np.float32)
        values[start:, 0, 0] = shift + spread * values[start:, 0, 0]
        alarm = suq.monitor(values[:, 0], values[:, 1:], key=0).alarm
        if alarm is None:
            waits.append(np.inf)
        elif alarm >= start:
            row = suq.monitor(values[: alarm + 1, 0], values[: alarm + 1, 1:], key=0).table.iloc[0]
            waits.append(alarm - start + 1)
            right.append(expected in row.finding)
            errors.append(abs(row.since - start) if row.rejected else np.inf)
    return {"delays": waits, "named rightly": right, "errors of since": errors}


def summary(found):
    median, late = np.quantile(found["delays"], [0.5, 0.9], method="inverted_cdf")
    return f"{median:g}", f"{late:g}", rate(found["named rightly"]), f"{np.median(found['errors of since']):g}"
