"""Array KPIs, from the simulator to the report."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
import scipy.stats
from matplotlib.figure import Figure

import suq_jax as suq

EFFECTS = dict(zip("ab", np.random.default_rng(0).normal(size=(2, 64)), strict=True))
SUBMODELS = {name: suq.Instances(effects, kind="posterior") for name, effects in EFFECTS.items()}
TIMES = np.linspace(0, 1, 60)
SMALL = {"key": 0, "instances": 8, "stacks": 3, "replications": 3}


def curve(key, m, state=0.0):
    path = state + m["a"] * TIMES + m["b"] * (1 - TIMES) + 2 * jax.random.normal(key, TIMES.shape)
    return {"path": path, "last": path[-1], "grid": path[:6].reshape(2, 3)}


@pytest.fixture(scope="module")
def result():
    return suq.quantify(curve, SUBMODELS, key=0)


@pytest.fixture(scope="module")
def twin():
    return suq.quantify(curve, SUBMODELS, states=np.array([0.0, 100.0]), **SMALL)


def test_an_element_is_analysed_as_the_same_number_alone(result):
    whole = result.interval(kpi="path")
    alone = result.interval(kpi="last")
    assert whole.low.shape == (60,)
    # Among many elements, the weights of the fit are shared.
    np.testing.assert_allclose([whole.low[-1], whole.high[-1]], [alone.low, alone.high], atol=0.02 * alone.width)
    shares = result.attribution(kpi="path", aggregate=None)["share"]
    np.testing.assert_allclose(shares.loc[59], result.attribution(kpi="last")["share"], atol=0.02)
    grid = result.interval(kpi="grid", method="quantile")
    np.testing.assert_allclose(grid.high.ravel(), np.quantile(result.means(kpi="path")[:, :6], 0.95, axis=0))


def test_the_shares_along_the_array_and_over_all_of_it_are_the_exact_ones(result):
    exact = np.array([EFFECTS["a"].var(ddof=1) * TIMES**2, EFFECTS["b"].var(ddof=1) * (1 - TIMES) ** 2])
    total = exact.sum(axis=0) + 4 / 32
    along = result.attribution(kpi="path", aggregate=None)["share"].unstack("source")
    np.testing.assert_allclose(along[["a", "b"]].T, exact / total, atol=2 * result.monte_carlo_error(kpi="path").shares)
    np.testing.assert_allclose(result.attribution(kpi="path")["share"][:2], exact.sum(axis=1) / total.sum(), atol=0.02)


def test_the_band_is_raised_as_far_as_the_elements_are_independent():
    draws = np.random.default_rng(1).normal(size=(1000, 4))
    submodels = {"t": suq.Instances(draws, kind="posterior")}
    simulator = lambda key, m: {"apart": m["t"], "alike": m["t"][0] * jnp.arange(1, 5)}  # noqa: E731
    result = suq.quantify(simulator, submodels, key=0, stacks=1, replications=2)
    apart, alike = (result.interval(kpi=kpi, simultaneous=True) for kpi in ("apart", "alike"))
    inside = ((apart.low <= draws) & (draws <= apart.high)).all(axis=1).mean()
    assert inside == pytest.approx(0.9, abs=3 * scipy.stats.bernoulli(0.9).std() / np.sqrt(1000))
    np.testing.assert_allclose(alike.width, result.interval(kpi="alike").width, rtol=0.02)
    with pytest.raises(suq.SuqError, match="calibrated"):
        result.interval(kpi="apart", method="quantile", simultaneous=True)


def test_states_come_before_the_kpis_own_axes(twin):
    assert twin.shapes == {"grid": (2, 3), "last": (), "path": (60,)}
    assert twin.means(kpi="grid").shape == (2, 24, 2, 3)
    estimate = twin.interval(kpi="grid").estimate
    np.testing.assert_allclose(estimate, twin.means(kpi="path")[..., :6].mean(axis=1).reshape(2, 2, 3))
    assert twin.attribution(kpi="grid", aggregate=None).index.names == ["state", "element_0", "element_1", "source"]
    observed = np.arange(12.0).reshape(2, 2, 3)
    np.testing.assert_allclose(twin.bias(observed, kpi="grid").estimate, (estimate - observed).mean(axis=0), rtol=1e-6)
    assert twin.table.query("kpi == 'grid[1,2]' and state == 1")["estimate"].item() == estimate[1, 1, 2]


def test_files_and_tables_hold_the_whole_array(twin, tmp_path):
    twin.save(tmp_path / "twin.parquet")
    loaded = suq.load(tmp_path / "twin.parquet")
    assert str(loaded) == str(twin)
    np.testing.assert_array_equal(loaded.means(kpi="grid"), twin.means(kpi="grid"))

    table = twin.to_frame().query("state == 1")
    expected = twin.interval(kpi="grid").estimate[1]
    table.rename(columns=str.upper).to_csv(tmp_path / "runs.csv", index=False)
    again = suq.analyze(tmp_path / "runs.csv", kpi="grid", submodels=["a", "b"], kinds="posterior")
    np.testing.assert_allclose(again.interval().estimate, expected, rtol=0.01)
    listed = suq.analyze(table, kpi={"row": ["grid[1,0]", "grid[1,1]"]}, submodels=["a", "b"], kinds="posterior")
    np.testing.assert_allclose(listed.interval().estimate, again.interval().estimate[1, :2], rtol=1e-6)
    with pytest.raises(suq.SuqError, match=r"no column for the element \[0, 1\]"):
        suq.analyze(table.drop(columns="grid[0,1]"), kpi="grid", submodels=["a", "b"])


def test_a_checkpoint_resumes_an_array(twin, tmp_path):
    def study():
        return suq.quantify(curve, SUBMODELS, states=np.array([0.0, 100.0]), checkpoint=tmp_path, **SMALL)

    study()
    next(tmp_path.glob("chunk-*")).unlink()
    pd.testing.assert_frame_equal(study().to_frame(), twin.to_frame())


def test_prints_are_short_and_in_the_written_order_and_the_rest_is_sorted(result, tmp_path):
    assert [line.split(",")[0].split(":")[0] for line in str(result).split("\n\n")] == ["path", "last", "grid"]
    assert len(str(result).splitlines()) < 40
    assert result.kpis == ("grid", "last", "path")
    days = [f"day{day}" for day in range(12)]
    daily = suq.quantify(lambda key, m: dict.fromkeys(days, m["a"] + jax.random.normal(key)), SUBMODELS, **SMALL)
    assert [line.split(":")[0] for line in str(daily).splitlines()] == days
    assert list(daily.to_frame())[-12:] == sorted(days)
    assert list(suq.simulate(curve, {"a": 0.0, "b": 0.0}, key=0, replications=2)) == ["grid", "last", "path"]


def test_the_plot_and_the_report_show_the_band(twin, tmp_path):
    ax = suq.report.plot_band(twin, kpi="path", state=1, ax=Figure().subplots())
    band = twin.interval(kpi="path", simultaneous=True)
    heights = ax.collections[0].get_paths()[0].vertices[:, 1]
    assert (heights.min(), heights.max()) == (band.low[1].min(), band.high[1].max())
    suq.report.write_report(twin, tmp_path / "twin.html", kpis="grid")
    assert "has 6 elements at each of 2 epochs" in (tmp_path / "twin.html").read_text(encoding="utf-8")
    with pytest.raises(suq.SuqError, match="plot_band"):
        suq.report.plot_forecasts(twin, kpi="path")


def on_host(function):
    with ThreadPoolExecutor(1) as here:
        return suq.simulate(suq.host(function), {}, key=0, replications=5, executor=here)


def test_a_host_simulator_may_return_a_series_or_fill_one_array_again():
    reused = np.zeros(3)
    draws = on_host(lambda rng, m: rng.random(3))
    np.testing.assert_array_equal(on_host(lambda rng, m: rng.random(out=reused)), draws)
    np.testing.assert_array_equal(on_host(lambda rng, m: pd.Series(rng.random(3))), draws)
    np.testing.assert_array_equal(on_host(lambda rng, m: {"all": list(rng.random(3))})["all"], draws)
    np.testing.assert_array_equal(on_host(lambda rng, m: pd.Series(rng.random(3), ["z", "y", "x"]))["x"], draws[:, 2])


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, m: {"waits": np.ones(rng.integers(1, 100))}, "same shapes"),
        (lambda rng, m: np.array([1, np.nan]), r"element \[1\], is nan.*suq\.Ratio"),
        (lambda rng, m: np.ones(0), "empty array"),
        (lambda rng, m: {"by name": pd.Series({"x": 1})}, "named rows"),
    ],
)
def test_an_unusable_array_is_refused(function, message):
    with pytest.raises(suq.SuqError, match=message):
        on_host(function)


def test_a_decision_is_any_pytree_and_its_floats_need_no_new_program(compilations):
    def simulator(key, models, decision):
        return jnp.ones(decision["days"]) * decision["price"] * len(decision["name"]) + decision["steps"].sum()

    def run(price):
        decision = {"days": 2, "price": price, "name": "abc", "steps": [1.0, 2.0]}
        return suq.simulate(simulator, {}, key=0, replications=3, decision=decision)

    np.testing.assert_array_equal(run(1.0), np.full((3, 2), 6))
    compilations.clear()
    np.testing.assert_array_equal(run(2.0), np.full((3, 2), 9))
    assert compilations == []
