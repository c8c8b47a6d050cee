import jax
import numpy as np
import pytest
from scipy import integrate, stats

import suq_jax as suq
from experiments.common import decision_problems as problems
from experiments.common.decision_problems import THREE_DESIGNS
from suq_jax import optimization as opt
from suq_jax import submodels as sm
from suq_jax.optimization.selection.seiu import largest_normal_quantile

OBSERVE = problems.normal_data(10)
CONSTANTS = {"output_scale": 1, "data_scale": {"x": 1}, "lipschitz": problems.slope_bounds(THREE_DESIGNS)}


def estimator(designs=THREE_DESIGNS, stream=problems.UNIT_NORMAL, **options):
    options = {"candidates": designs, "drop_rate": 0.5, "common_numbers": False, "max_stages": 150} | options
    return opt.MovingAverage(problems.linear_simulator, {"x": stream}, **options)


def test_stages_and_correct_selection():
    procedure = opt.SEIUMCB(estimator(), warmup=2, skewness=0)
    runs = problems.repeat(lambda key: procedure.run(key, OBSERVE), 300)
    assert (runs.index == 0).mean() >= 0.99
    assert runs.stages.mean() == pytest.approx(24, abs=0.5 + 4 * runs.stages.std() / 300**0.5)
    assert (~runs.guaranteed).mean() < 0.01 + 4 * (0.01 / 300) ** 0.5  # The false alarms of its checks.
    assert (runs.replications[:, 0] == 10 * runs.stages).all()
    assert runs.replications[:, 2].mean() < 0.8 * runs.replications[:, 0].mean()  # The eliminated are run no more.
    last = runs.trace["means"][np.arange(300), runs.stages - 1, 0]
    assert last == pytest.approx(runs.means[:, 0], abs=1e-5)
    assert (np.isfinite(runs.trace["observations of x"]).sum(axis=1) == runs.stages).all()


def test_live_steps_give_the_exact_band_and_a_cap_is_flagged():
    procedure = opt.SEIU(estimator(THREE_DESIGNS * [0, 1, 1], max_stages=100), **CONSTANTS)
    step, state, rng = jax.jit(procedure.step), procedure.init(), np.random.default_rng(0)
    for _ in range(103):  # With one key for every stage, which must not repeat the runs.
        state, estimates = step(jax.random.key(0), state, {"x": rng.normal(size=10)})
    assert state.plan.widths[0, 1] == pytest.approx(0.3888, abs=1e-4)
    variance = np.array([1, -1, 0]) @ estimates.covariance @ np.array([1, -1, 0])
    assert 100 * variance == pytest.approx(0.5227, abs=4 * 0.02)  # Two variances from 500 outputs each.
    with pytest.warns(suq.SuqWarning, match="no guarantee"):
        chosen = procedure.result(0, state)
    assert (chosen.stopped, chosen.stages, bool(chosen.guaranteed)) == ("cap", 100, False)


def test_a_near_tie_keeps_a_band_and_ends_within_delta_and_a_zero_gradient_is_reported():
    rounded = opt.Stream(lambda mean: sm.NormalDistribution(mean.round(), 1.0))
    # The gaps are pure noise, whose variance is below the rounding of the candidates' own.
    designs = np.column_stack([np.zeros((3, 2)), 1 + 1e-4 * np.arange(3)])
    procedure = opt.SEIUMCB(estimator(designs, rounded, common_numbers=True), delta=0.1)
    with pytest.warns(suq.SuqWarning, match="gradient in 'x' is exactly zero"):
        chosen = procedure.run(0, lambda key: (OBSERVE(key), 5))
    assert (chosen.stopped, chosen.stages) == ("within delta", 6)  # The warm-up waits for 30 data.
    assert chosen.survivors.all()


def test_the_critical_value_against_quadrature():
    quantile = jax.jit(jax.vmap(largest_normal_quantile, (0, None, None)))
    for correlation in (0.0, 0.5, 0.95):
        matrix = correlation + (1 - correlation) * np.eye(6)
        found = np.asarray(quantile(jax.random.split(jax.random.key(0), 40), matrix, 1e-6), float).mean()

        def exceeds(shared, found=found, correlation=correlation):
            below = stats.norm.logcdf((found - correlation**0.5 * shared) / (1 - correlation) ** 0.5)
            return -np.expm1(6 * below) * stats.norm.pdf(shared) * 1e6

        assert integrate.quad(exceeds, -8, 12, points=[0, 4])[0] == pytest.approx(1, abs=0.05)


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"lipschitz": {}}, "an entry for each"),
        ({"output_scale": [1, 2]}, "shape"),
        ({"data_scale": {"x": -1}}, "at least 0"),
        ({"alpha": 0}, "`alpha`"),
    ],
)
def test_bad_input(options, message):
    with pytest.raises(suq.SuqError, match=message):
        opt.SEIU(estimator(), **CONSTANTS | options)
