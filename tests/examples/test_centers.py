import jax
import numpy as np
import pytest

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax.examples import twin_center


def test_the_stationary_center_fitted_with_trees(check_lowering):
    example = suq.examples.contact_center()
    submodels = example.fit(0)
    check_lowering(example.simulator, submodels, instances=16)
    result = suq.quantify(example.simulator, submodels, key=0, instances=16, stacks=4, replications=16)
    truth = suq.simulate(example.simulator, example.truth, key=1, replications=2048).mean()
    interval = result.interval(0.999)
    assert interval.low < truth < interval.high
    assert set(result.attribution().index) == {*example.truth, "interaction", "noise"}
    assert all(result.diagnostics[f"{name}_routing"]["oob_accuracy"] > 0.9 for name in ("contact", "expert"))


@pytest.mark.parametrize(
    ("lengths", "waits", "group"),
    [
        ((4, 1), (0.01, 1.0), 0),
        ((4, 1), (1.0, 9.0), 1),
        ((4, 1), (1.0, 11.0), 0),
        ((2, 2), (3.0, 1.0), 1),
        ((2, 2), (1.0, 3.0), 0),
        ((1, 5), (3.0, 1.0), 0),
    ],
)
def test_the_twins_shared_experts(lengths, waits, group):
    situation = q.Situation(0.0, 2, None, None, np.array(lengths), np.array(waits), None)
    assert twin_center.shared_expert_rule(situation) == group


def test_the_true_twin_forecasts_its_own_days():
    """Under the true models, each observation's rank among its forecasts is uniform."""
    example = suq.examples.contact_center_twin()
    days = [example.observe(key) for key in range(12)]
    states = q.Snapshot.stack([day.states for day in days])
    forecasts = suq.simulate(example.simulator, example.truth, key=0, replications=64, states=states)
    observed = np.concatenate([day.observed for day in days])
    ranks = (forecasts < observed[:, None]).mean(1)
    # An epoch's last contacts wait on into the next, so only every other epoch counts as independent.
    assert abs(ranks.mean() - 0.5) < 4 * np.sqrt(1 / 12 / (len(ranks) / 2))
    assert abs(ranks.var() - 1 / 12) < 4 * np.sqrt(1 / 180 / (len(ranks) / 2))
    assert set(days[0].submodels) == set(example.truth)
    rates = days[0].submodels["arrivals_2"].draw(jax.random.key(0), 2).estimate.rates
    assert 60 * rates.sum() == pytest.approx(days[0].log.kpis().arrivals[1])


def test_the_fitted_twin_lowers_for_cuda(check_lowering):
    example = suq.examples.contact_center_twin()
    day = example.observe(0)
    check_lowering(example.simulator, day.submodels, instances=8, state=day.states)
