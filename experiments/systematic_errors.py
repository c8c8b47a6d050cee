"""The controlled experiments of Rhodes-Leader and Nelson (2023): Table 1, size, detection curves and times."""

import numpy as np
from scipy.special import ndtr

import suq_jax as suq
from experiments.common.published_validation import CONTROLLED_DECISIONS
from experiments.common.rates import print_table, rate
from suq_jax import validation

TESTS = {"KS": validation.kolmogorov_smirnov, "AD": validation.anderson_darling, "chart": validation.control_chart}
DECISIONS = 100
REPLICATIONS = 10_000
SPREADS = (0.09, 0.54, 0.82, 1, 1.18, 1.46, 1.91)


def main(quick: bool) -> dict:
    """The number of `macros`, Table 1's `rates` by setting, and the `exact AD` test's verdicts on aligned twins."""
    generator = np.random.default_rng(0)
    macros = 100 if quick else 1000
    print(f"{macros} macro-replications. Standard errors are at most {0.5 / np.sqrt(macros):.3f}.")
    rates = table_1(generator, macros, list(CONTROLLED_DECISIONS)[:: 40 if quick else 1])
    exact = sizes(generator, macros)
    looks = range(10, DECISIONS + 1, 10) if quick else range(1, DECISIONS + 1)
    curves(generator, macros)
    detection_times(generator, macros, looks, 3 if quick else 200)
    return {"macros": macros, "rates": rates, "exact AD": exact}


def standardised_outcomes(generator, macros, shift, spread):
    """Real outcomes (decisions, macros) at the twin's best action, in the twin's standard deviations from its mean."""
    shape = (DECISIONS, macros)
    a = generator.normal(-2, 1, shape)
    b = generator.normal(1, 0.5, shape)
    d = generator.exponential(1, shape)
    action = np.where(a < 0, np.clip(-b / (2 * a), 0, 1), a + b > 0)
    return shift * action / np.sqrt(d * (action + 1)) + np.sqrt(spread) * generator.standard_normal(shape)


def transforms(generator, macros, shift, spread, replications=REPLICATIONS):
    """The plain and the randomized transform.

    The number of replications below an outcome is binomial, so it is drawn at once instead of being counted.
    """
    below = generator.binomial(replications, ndtr(standardised_outcomes(generator, macros, shift, spread)))
    return below / replications, (below + generator.random(below.shape)) / (replications + 1)


def table_1(generator, macros, settings):
    rates = {}
    counts = (10, 25, 50, 100)
    rows = []
    for setting in settings:
        plain, randomized = transforms(generator, macros, *setting)
        ours = [test(plain[:count]).rejected.mean() for test in TESTS.values() for count in counts]
        rates[setting] = ours
        cells = [f"{each:.3f} ({figure:.3f})" for each, figure in zip(ours, CONTROLLED_DECISIONS[setting], strict=True)]
        rows.append([*(f"{value:g}" for value in setting), *cells, f"{TESTS['AD'](randomized).rejected.mean():.3f}"])
    header = ["ε", "δ", *(f"{name} {count}" for name in TESTS for count in counts), "exact AD 100"]
    print_table("Table 1: detection rates by number of decisions. Published rates in brackets.", header, rows)
    return rates


def sizes(generator, macros):
    exact = []
    rows = []
    for replications in (100, 300, 1000, 3000, 10_000):
        plain, randomized = transforms(generator, macros, 0, 1, replications)
        verdicts = [test(plain).rejected for test in TESTS.values()] + [TESTS["AD"](randomized).rejected]
        exact.append(verdicts[-1])
        rows.append([replications, *map(rate, verdicts)])
    print_table("Size after 100 decisions, at alpha = 0.05.", ["replications", *TESTS, "exact AD"], rows)
    return np.array(exact)


def curves(generator, macros) -> None:
    counts = range(10, DECISIONS + 1, 10)
    rows = []
    for shift in (0.24, 0.35, 0.47):
        plain, _ = transforms(generator, macros, shift, 1)
        for name, test in TESTS.items():
            rows.append([shift, name, *(f"{test(plain[:count]).rejected.mean():.3f}" for count in counts)])
    print_table("Figure 1: detection rates by number of decisions.", ["ε", "test", *counts], rows)


def detection_times(generator, macros, looks, twins) -> None:
    plain = np.stack([transforms(generator, macros, 0, spread)[0] for spread in SPREADS], axis=1)
    rows = [[f"{spread:g}"] for spread in SPREADS]
    for test in TESTS.values():
        verdicts = np.array([test(plain[:count]).rejected for count in looks])
        first = np.where(verdicts.any(0), np.array(looks)[verdicts.argmax(0)], DECISIONS + 1)
        for row, times in zip(rows, first, strict=True):
            row.append(_times(times))
    for row, spread in zip(rows, SPREADS, strict=True):
        times = []
        rejections = []
        for twin, outcomes in enumerate(standardised_outcomes(generator, twins, 0, spread).T):
            simulated = generator.standard_normal((DECISIONS, 100))
            alarm = suq.monitor(outcomes, simulated, key=twin).alarm
            times.append(DECISIONS + 1 if alarm is None else alarm + 1)
            rejections.append(suq.validate(outcomes, simulated, key=twin, resamples=199).rejected)
        row += [_times(np.array(times)), rate(rejections)]
    title = (
        "Figure 2: looking after every decision, the median first detection (101: none), and in brackets the share "
        f"detected by decision 100. The last two columns use {twins} twins of 100 replications."
    )
    print_table(title, ["δ", *TESTS, "`monitor`", "`validate` at 100"], rows)


def _times(first) -> str:
    return f"{np.median(first):g} ({(first <= DECISIONS).mean():.3f})"
