"""How often `validate` faults an aligned twin, or an aligned KPI beside a misaligned one."""

import numpy as np
import pandas as pd
from scipy import special

import suq_jax as suq
from experiments.common.rates import print_table, rate
from suq_jax import validation

EPOCHS = 10
RESAMPLES = 199
KINDS = {
    "continuous": lambda normal, level: level * np.exp(normal),
    # Geometric, by inversion.
    "count": lambda normal, level: np.floor(-level * special.log_ndtr(-normal)),
    "zero-inflated": lambda normal, level: np.maximum(normal + level - 2, 0),
}
# KPIs, how many of them are shifted, and the correlation of every two in the twin and in the real system.
CASES = [(2, 1, 0.2, 0.2), (5, 3, 0.2, 0.2), (5, 0, 0.95, 0)]
TESTS = ["omnibus", "step-down", "step-down as printed"]


def main(quick: bool) -> dict[str, dict]:
    """A table with a row for each twin: `aligned` by (kind, replications), and `partly off` by case."""
    twins, sizes = (10, (10,)) if quick else (4000, (10, 100, 1000))
    aligned = {(kind, r): aligned_verdicts(kind, r, twins) for kind in KINDS for r in sizes}
    rows = ([kind, *(rate(aligned[kind, r]["rejected"]) for r in sizes)] for kind in KINDS)
    title = f"Size of the omnibus test at alpha = 0.05: {twins} aligned twins, 2 KPIs, {EPOCHS} epochs."
    print_table(title, ["KPIs", *(f"r = {r}" for r in sizes)], rows)

    twins = 10 if quick else 2000
    cases = CASES[:1] if quick else CASES
    partly_off = {case: family_wise(twins, *case) for case in cases}
    rows = (
        [f"{off} of {kpis}", *correlations, *(rate(verdicts[test]) for test in TESTS)]
        for (kpis, off, *correlations), verdicts in partly_off.items()
    )
    header = ["KPIs off", "twin's correlation", "real correlation", *TESTS]
    print_table(f"Some aligned KPI is rejected, at alpha = 0.05: {twins} twins, r = 10.", header, rows)
    return {"aligned": aligned, "partly off": partly_off}


def aligned_verdicts(kind, replications, twins):
    """Each epoch has its own level for each KPI, and its own correlation between them."""
    generator = np.random.default_rng([list(KINDS).index(kind), replications])
    verdicts = []
    for twin in range(twins):
        normal = generator.standard_normal((EPOCHS, replications + 1, 2))
        correlation = generator.uniform(-0.9, 0.9, (EPOCHS, 1))
        normal[..., 1] = correlation * normal[..., 0] + np.sqrt(1 - correlation**2) * normal[..., 1]
        values = KINDS[kind](normal, generator.uniform(0.5, 3, (EPOCHS, 1, 2)))
        found = suq.validate(values[:, 0], values[:, 1:], key=twin, resamples=RESAMPLES)
        verdicts.append((found.rejected, found.p_value))
    return pd.DataFrame(verdicts, columns=["rejected", "p_value"])


def family_wise(twins, kpis, off, simulated, real):
    """The first `off` KPIs are shifted by two standard deviations. The step-down gets the whole of alpha."""
    generator = np.random.default_rng([kpis, off])
    verdicts = []
    aligned = [f"kpi_{index}" for index in range(off, kpis)]
    correlations = np.array([real] + [simulated] * 10)[:, None]
    for twin in range(twins):
        values = np.sqrt(1 - correlations) * generator.standard_normal((EPOCHS, 11, kpis))
        values += np.sqrt(correlations) * generator.standard_normal((EPOCHS, 11, 1))
        data = values[:, 0] + 2 * (np.arange(kpis) < off), values[:, 1:]
        table = suq.validate(*data, key=twin, resamples=RESAMPLES).table
        null = validation.null_distribution(*data, key=twin, statistic="ad", resamples=RESAMPLES)
        steps = validation.romano_wolf(null.statistic, null.resampled)

        order = np.argsort(-null.statistic)
        exceeding = (np.sort(null.resampled)[:, ::-1] >= null.statistic[order]).sum(0)
        as_printed = order[np.logical_and.accumulate((1 + exceeding) / (1 + RESAMPLES) <= 0.05)]
        omnibus = table.rejected[table.kpi.isin(aligned)].any()
        verdicts.append((omnibus, steps.rejected[off:].any(), (as_printed >= off).any(), table.rejected.any()))
    return pd.DataFrame(verdicts, columns=[*TESTS, "twin rejected"])
