"""The experiments on validation and monitoring."""

import numpy as np
import pandas as pd

from experiments import fire_service, monitor_delay, systematic_errors, twin_alarms, validation_power, validation_size
from experiments.common.gaussian_twins import ALIGNED
from experiments.common.published_validation import CONTROLLED_DECISIONS, SINGLE_TESTS
from tests.experiments.tolerances import assert_near, assert_rate, assert_same_rates, deviations, standard_error

ALPHA = 0.05


def test_systematic_errors():
    figures = systematic_errors.main(quick=True)
    published = [CONTROLLED_DECISIONS[setting] for setting in figures["rates"]]
    assert_same_rates(list(figures["rates"].values()), figures["macros"], published, 1000)
    assert_rate(figures["exact AD"], at_least=ALPHA, at_most=ALPHA)


def test_validation_power():
    figures = validation_power.main(quick=True)
    single = figures["single"][20]
    # The copula tests have more power than was published, so they are compared on the aligned twin alone.
    cases = [case for case in SINGLE_TESTS if case[3] in ("ks", "ad") or case[:3] == ALIGNED]
    verdicts = np.array([single[case[:3], case[3]] for case in cases])
    # Systems share their twin's replications and critical value, whose errors about equal the binomial one.
    independent = verdicts[0].size // 2
    assert_same_rates(verdicts.mean(axis=(1, 2)), independent, [SINGLE_TESTS[case][0] for case in cases], 4000)

    whole = figures["whole"][3][20]
    assert_rate(whole[ALIGNED, "omnibus"][:, ::2], at_most=ALPHA)  # Half of the systems, for the same reason.
    shifted = (1.0308, 1, 0.5)
    assert_rate(whole[shifted, "omnibus"][:, ::2], at_least=SINGLE_TESTS[*shifted, "ks"][0])


def test_validation_size():
    figures = validation_size.main(quick=True)
    aligned = pd.concat(figures["aligned"])
    assert_rate(aligned["rejected"], at_most=ALPHA)
    assert_near(aligned["p_value"].mean(), 0.5, np.sqrt(1 / 12 / len(aligned)))

    (one_off,) = figures["partly off"].values()
    assert_rate(one_off["omnibus"], at_most=ALPHA)
    assert_rate(one_off["step-down"], at_most=ALPHA)
    # Two standard deviations in each of ten epochs are six standard errors.
    assert_rate(one_off["twin rejected"], at_least=0.95)


def test_monitor_delay():
    figures = monitor_delay.main(quick=True)
    assert_rate(list(figures["false alarms"].values()), at_most=ALPHA)
    detections = figures["detections"]
    assert_rate(np.concatenate([found["named rightly"] for found in detections.values()]), at_least=0.95)

    # After a shift of one standard deviation, the log likelihood ratio gains 1/2 an epoch with variance 1. It has to
    # pay for the level, and for the choice of the start, the KPI and the kind of change: 7 to 17 in all.
    delays = np.concatenate([found["delays"] for change, found in detections.items() if change[0] == 1])
    allowed = deviations() * np.sqrt(17 / 0.5**3 / len(delays))
    assert 7 / 0.5 - allowed < delays.mean() < 17 / 0.5 + allowed


def test_twin_alarms():
    figures = twin_alarms.main(quick=True)
    assert_rate(figures["Right: Normal"]["with the study"], at_most=ALPHA)
    assert_rate(figures["Right: Normal"]["as fitted"], at_least=0.55)
    assert_rate(figures["Wrong: Normal for exponential"]["with the study"], at_least=0.7)
    assert_rate(figures["Right: AR(1) 0.5"]["dependent"], at_most=ALPHA)
    assert_rate(figures["Right: AR(1) 0.5"]["found"], at_least=0.99)
    assert_rate(figures["`dependent`: AR(1) 0.5"]["with options"], at_most=ALPHA)
    assert_rate(figures["`dependent`: AR(1) 0.5"]["default"], at_least=0.8)
    assert_rate(figures["Days of 16, 40%"]["with options"], at_most=ALPHA)


def test_fire_service():
    outcomes = fire_service.main(quick=True)
    twin, delayed, aligned = (outcomes[name].mean(axis=0) for name in ("Twin", "With the delay", "Without it"))
    assert_near(aligned.mean(), twin.mean(), np.hypot(standard_error(aligned), standard_error(twin)))
    assert twin.mean() - delayed.mean() > deviations() * np.hypot(standard_error(delayed), standard_error(twin))
