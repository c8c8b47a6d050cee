"""Tables 1 to 3 of He, Rhodes-Leader and Song (2024), with the omnibus test in a further column."""

import collections

import numpy as np

from experiments.common.gaussian_twins import ALIGNED, SharedTwin, real_outcomes
from experiments.common.published_validation import SINGLE_TESTS, WHOLE_PROCEDURE
from experiments.common.rates import print_table

# Twins, their replications and resamples, and the real systems that are tested against each.
FULL = (4, 1000, 4999, 500)
QUICK = (2, 50, 399, 60)
PROCEDURES = {"KS + T1": ("ks", "t1"), "AD + T2": ("ad", "t2"), "omnibus": ("omnibus",)}


def main(quick: bool) -> dict:
    """Verdicts (twins, systems) by epochs, then (setting, test): of the `whole` procedure by KPIs, and `single`."""
    effort = QUICK if quick else FULL
    print("{} twins of {} replications and {} resamples, with {} systems for each.".format(*effort))
    whole = {}
    for kpis in (3,) if quick else (3, 10):
        sizes = (20,) if quick else (50, 100)
        whole[kpis] = {n: study(effort, n, kpis, WHOLE_PROCEDURE, ("t1", "t2"), True) for n in sizes}
        whole_procedure(kpis, whole[kpis])
    single = single_tests(effort, (20,) if quick else (20, 40, 60, 80, 100))
    return {"whole": whole, "single": single}


def study(effort, epochs, kpis, settings, joints, with_omnibus):
    """(setting, test) -> verdicts (twins, systems)."""
    twins, replications, resamples, systems = effort
    generator = np.random.default_rng([epochs, kpis, with_omnibus])
    verdicts = collections.defaultdict(list)
    for _ in range(twins):
        twin = SharedTwin(generator, epochs, replications, kpis, resamples, joints, with_omnibus=with_omnibus)
        for setting in settings:
            outcomes = real_outcomes(generator, (systems, epochs, kpis), *setting)
            for test, rejected in twin.verdicts(outcomes).items():
                verdicts[setting, test].append(rejected)
    return {name: np.array(values) for name, values in verdicts.items()}


def whole_procedure(kpis, studies) -> None:
    rows = []
    margins = {}
    errors = []
    for setting, figures in WHOLE_PROCEDURE.items():
        row = [f"{value:g}" for value in setting]
        for epochs, verdicts in studies.items():
            published = np.reshape(figures, (2, 2, 2))[int(kpis == 10), :, int(epochs == 100)]
            ours = [np.any([verdicts[setting, test] for test in tests], axis=0) for tests in PROCEDURES.values()]
            errors += map(standard_error, ours)
            row += [f"{ours[0].mean():.3f} ({published[0]:.3f})", f"{ours[1].mean():.3f} ({published[1]:.3f})"]
            row.append(f"{ours[2].mean():.3f} ± {errors[-1]:.3f}")
            if setting != ALIGNED:
                margins[setting, epochs] = ours[2].mean() - published.max()
        rows.append(row)
    header = ["ε", "δ", "θ", *(f"{name}, n = {epochs}" for epochs in studies for name in PROCEDURES)]
    print_table(
        f"{kpis} KPIs. Published rates in brackets. Standard errors are at most {max(errors):.3f}.", header, rows
    )
    for label, mean_only in (("only a mean shift", True), ("any other misalignment", False)):
        setting, epochs = min((cell for cell in margins if (cell[0][1:] == ALIGNED[1:]) == mean_only), key=margins.get)
        print(
            f"Omnibus less the better published rate, at worst, with {label}: "
            f"{margins[setting, epochs]:+.3f} at {setting}, n = {epochs}"
        )


def single_tests(effort, sizes):
    settings = list(dict.fromkeys(row[:3] for row in SINGLE_TESTS))
    studies = {n: study(effort, n, 3, settings, ("t1", "t2", "t3"), False) for n in sizes}
    rows = []
    errors = []
    for (*setting, test), published in SINGLE_TESTS.items():
        ours = [verdicts[tuple(setting), test] for verdicts in studies.values()]
        errors += map(standard_error, ours)
        cells = [f"{each.mean():.3f} ({figure:.3f})" for each, figure in zip(ours, published, strict=False)]
        rows.append([*setting, test.upper(), *cells])
    title = f"Each test alone, 3 KPIs. Published rates in brackets. Standard errors are at most {max(errors):.3f}."
    print_table(title, ["ε", "δ", "θ", "test", *(f"n = {epochs}" for epochs in studies)], rows)
    return studies


def standard_error(verdicts) -> float:
    """Systems that share a twin share its critical value: the larger of the binomial and the between-twin error."""
    share = verdicts.mean()
    return np.sqrt(max(share * (1 - share) / verdicts.size, verdicts.mean(1).var(ddof=1) / len(verdicts)))
