import numpy as np
import pytest
from scipy import stats

import suq_jax as suq
from experiments.common.decision_problems import linear_simulator
from suq_jax import optimization as opt
from suq_jax import submodels as sm

SCORES = stats.norm.ppf((np.arange(256) + 0.5) / 256)
LAWS = sm.NormalDistribution(SCORES, np.ones(256))
SUBMODELS = {name: suq.Instances(LAWS, estimate=sm.NormalDistribution(0.0, 1.0)) for name in "xy"}


def compare(designs):
    return opt.compare(linear_simulator, SUBMODELS, key=0, candidates=np.array(designs, float), replications=32)


def test_noise_is_taken_out_and_a_shared_error_counts_for_nothing():
    # x moves every candidate alike. The gap of the second is 1 + y, under noise of the same variance.
    found = compare([[0, 10, 0, 0], [1, 10, 1, 32**0.5], [20, 10, 0, 0]])
    assert found.index == 0
    error = 4 * (0.16 * 0.84 / 2048) ** 0.5
    assert found.table["probability_best"].tolist() == pytest.approx([0.841, 0.159, 0], abs=error)
    assert found.table["could_be_best"].tolist() == [True, True, False]
    variances = found.attribution()["variance"]
    assert (variances["x"], variances["y"]) == pytest.approx((0, 1), abs=0.15)
    assert found.result.attribution()["share"]["x"] > 0.9
    assert "best with probability 0.8" in str(found)


def test_intervals_are_tukeys_for_exchangeable_candidates():
    angles = 2 * np.pi * np.arange(3) / 3
    found = compare(np.column_stack([np.zeros(3), np.cos(angles), np.sin(angles), np.zeros(3)]))
    half_widths = (found.differences["high"] - found.differences["low"]) / 2
    tukey = stats.studentized_range.ppf(0.9, 3, np.inf) / 2**0.5
    assert half_widths.to_numpy() == pytest.approx(tukey * 3**0.5, rel=0.03)


def test_identical_candidates_share_their_probability():
    found = compare([[0, 1, 0, 1], [0, 1, 0, 1], [9, 0, 0, 0]])
    assert found.table["probability_best"].tolist() == pytest.approx([0.5, 0.5, 0])
    assert found.differences.loc[0, 1].tolist() == [0, 0, 0]


def test_one_candidate_is_no_comparison():
    with pytest.raises(suq.SuqError, match="at least 2 `candidates`"):
        compare([[0, 1, 0, 1]])


def test_the_gap_bound_the_regret_and_the_data_that_would_reduce_it():
    # The rival's gap is 0.5 + 0.3 x + y. Most of each candidate's own variance is from x.
    found = compare([[0, 10, 0, 0], [0.5, 10.3, 1, 2]])

    def loss(spread):
        return spread * stats.norm.pdf(0.5 / spread) - 0.5 * stats.norm.sf(0.5 / spread)

    spread = np.hypot(0.3, 1)
    assert found.gap_bound == pytest.approx(stats.norm.ppf(0.95) * spread - 0.5, rel=0.06)
    assert found.expected_regret == pytest.approx(loss(spread), abs=0.02)
    values = found.value_of_data()
    assert list(values.index) == ["y", "x"]
    exact = [[loss(0.5**0.5), loss(1)], [loss(0.3 * 0.5**0.5), loss(0.3)]]
    assert values.to_numpy() == pytest.approx(np.array(exact), abs=0.02)
    assert "Data on 'y' would reduce that most" in str(found)
    assert compare([[0, 1, 0, 0], [9, 0, 0, 0]]).gap_bound == 0
