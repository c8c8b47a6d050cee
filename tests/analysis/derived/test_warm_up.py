import jax
import jax.numpy as jnp
import numpy as np
import pytest

import suq_jax as suq


def test_it_minimises_the_standard_error_of_the_rest():
    runs = 5 * np.exp(-np.arange(203) / 12) + np.random.default_rng(0).normal(1e6, 1, (10, 203))
    batches = runs.mean(axis=0)[:200].reshape(40, 5).mean(axis=1)
    statistic = [batches[cut:].var() / (40 - cut) for cut in range(36)]
    found = suq.warm_up(runs)
    np.testing.assert_allclose(found.statistic, statistic, rtol=1e-6)
    assert found.length == 5 * np.argmin(statistic) > 0
    assert found.mean == pytest.approx(runs[:, found.length :].mean())


def test_a_quiet_stretch_at_the_end_is_no_reason_to_discard_the_rest():
    curve = np.concatenate([np.full(5, -20.0), np.tile([1.0, -1.0], 25), np.zeros(5)])
    assert suq.warm_up(curve, batch=1).length == 5


def test_it_reads_a_study_and_says_when_the_runs_never_settle():
    def simulator(key, m):
        return {"settles": (jnp.arange(100) >= 20) + jax.random.normal(key), "grows": jnp.arange(100.0) + 2, "one": 2.0}

    study = suq.quantify(simulator, {}, key=0, instances=2, stacks=1)
    assert suq.warm_up(study, kpi="settles").length == 20
    with pytest.warns(suq.SuqWarning, match="No steady state"):
        assert not suq.warm_up(study, kpi="grows").settled
    with pytest.raises(suq.SuqError, match="one axis"):
        suq.warm_up(study, kpi="one")
    with pytest.raises(suq.SuqError, match="needs 40 elements"):
        suq.warm_up(np.ones(39))
