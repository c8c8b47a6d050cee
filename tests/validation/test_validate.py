import jax
import numpy as np
import pytest
from scipy import stats

from suq_jax import SuqError, SuqWarning, validate
from suq_jax.validation import resampling

EPOCHS, REPLICATIONS, RESAMPLES = 300, 40, 999
NAMES = ("wait", "lost", "busy")


def draws(seed, correlation=0.0):
    generator = np.random.default_rng(seed)
    common, own = (
        generator.normal(size=(EPOCHS, REPLICATIONS + 1, 1)),
        generator.normal(size=(EPOCHS, REPLICATIONS + 1, 3)),
    )
    values = np.sqrt(correlation) * common + np.sqrt(1 - correlation) * own
    return values[:, 0], values[:, 1:]


def check(observed, simulated, **options):
    by_name = (dict(zip(NAMES, np.moveaxis(values, -1, 0), strict=True)) for values in (observed, simulated))
    return validate(*by_name, key=0, **{"resamples": RESAMPLES} | options)


def findings(result):
    return result.table.query("rejected").set_index("kpi").finding.to_dict()


def within_error(rejections, rate):
    return abs(np.mean(rejections) - rate) < 3.5 * np.sqrt(rate * (1 - rate) / len(rejections))


@pytest.mark.parametrize("method", ["omnibus", "stepdown"])
def test_size_with_few_replications_point_masses_and_changing_dependence(method):
    generator, rejections = np.random.default_rng(0), []
    for key in range(400):
        values = generator.normal(size=(12, 4, 2))
        values[..., 1] += generator.uniform(-3, 3, (12, 1)) * values[..., 0]
        values = np.stack([np.maximum(values[..., 0], 0), values[..., 1].round()], axis=-1)
        rejections.append(
            validate(values[:, 0], values[:, 1:], key=key, alpha=0.2, resamples=149, method=method).rejected
        )
    # Splitting alpha between the marginals and the copula wastes their overlap.
    assert within_error(rejections, 0.2 if method == "omnibus" else 1 - (1 - 0.4 / 3) * (1 - 0.2 / 3))


def test_step_down_spares_the_aligned_kpi_beside_a_misaligned_one():
    generator, tables = np.random.default_rng(1), []
    for key in range(300):
        values = generator.normal(size=(12, 4, 2))
        observed = values[:, 0] + [10, 0]
        tables.append(validate(observed, values[:, 1:], key=key, alpha=0.2, resamples=149, method="stepdown").table)
    assert all(table.rejected[0] for table in tables)
    assert within_error([table.rejected[1] for table in tables], 0.2 * 2 / 3)


@pytest.mark.parametrize(
    ("change", "words"),
    [
        (lambda x: x + 0.5, "the twin's lost runs too low"),
        (lambda x: x - 0.5, "the twin's lost runs too high"),
        (lambda x: x + 100, "the twin's lost runs too low"),
        (lambda x: x * 1.6, "the spread of the twin's lost is too narrow"),
        (lambda x: x * 0.6, "the spread of the twin's lost is too wide"),
        (lambda x: np.sign(x) * 0.95 + x / 10, "the distribution of the twin's lost has the wrong shape"),
    ],
)
def test_each_kind_of_error_is_named(change, words):
    observed, simulated = draws(0)
    observed[:, 1] = change(observed[:, 1])
    found = findings(check(observed, simulated, alpha=0.01))
    assert found["lost"] == words
    assert not {"wait", "busy"} & set(found)


@pytest.mark.parametrize(("sign", "word"), [(1, "high"), (-1, "low")])
def test_correlation_of_one_pair_is_named(sign, word):
    observed, simulated = draws(1)
    simulated[..., 2] = sign * 0.6 * simulated[..., 0] + 0.8 * simulated[..., 2]
    assert (
        findings(check(observed, simulated))["wait & busy"] == f"the twin's correlation of wait and busy is too {word}"
    )


def test_tail_dependence_without_correlation_is_found():
    observed, simulated = draws(2)
    observed[:, :2] = stats.norm.ppf(stats.t.cdf(stats.multivariate_t([0, 0], df=1, seed=0).rvs(EPOCHS), 1))
    found = findings(check(observed, simulated))["wait & lost"]
    assert found == "the twin has extreme wait together with extreme lost too seldom"


def test_a_reversed_kpi_changes_the_words_and_not_the_evidence():
    observed, simulated = draws(3, correlation=0.4)
    observed += 0.25
    plain, reversed_ = check(observed, simulated), check(observed * [1, -1, 1], simulated * [1, -1, 1])
    assert reversed_.table.statistic.iloc[-1] == pytest.approx(plain.table.statistic.iloc[-1], rel=1e-4)
    assert reversed_.table.statistic[1] == pytest.approx(-plain.table.statistic[1], rel=1e-4)


def test_an_error_too_small_for_any_one_kpi_is_found_in_all_together():
    observed, simulated = draws(4)
    # Evenly spread values, so that each KPI is off by 0.13 and by nothing else.
    observed = stats.norm.ppf((stats.rankdata(observed, axis=0) - 0.5) / EPOCHS) + 0.13
    found = findings(check(observed, simulated))
    assert list(found) == ["all KPIs"]
    assert "runs too low on wait, lost, busy" in found["all KPIs"]


def test_one_kpi_in_a_hundred_is_found_and_named():
    values = np.random.default_rng(5).normal(size=(60, 11, 100))
    values[:, 0, 37] += 1
    result = validate(values[:, 0], values[:, 1:], key=0, resamples=255)
    assert findings(result)["kpi_37"] == "the twin's kpi_37 runs too low"
    assert str(result).splitlines()[3].startswith("kpi_37")


@pytest.mark.parametrize("method", ["omnibus", "stepdown"])
def test_every_kpi_outside_every_replication(method):
    observed, simulated = draws(6)
    result = check(observed + np.array([50, -50, np.inf]), simulated, method=method)
    assert result.table.finding[:3].str.endswith("low").tolist() == [True, False, True]
    assert result.table.rejected[:3].all()
    assert result.table.bias[0] == pytest.approx((simulated.mean(1) - observed)[:, 0].mean() - 50)


def test_step_down_splits_alpha_and_skips_the_copula_after_a_marginal():
    generator = np.random.default_rng(7)
    simulated = generator.normal(size=(12, 3, 2)) * 0.01 + generator.normal(size=(12, 3, 1))
    shifted = validate(simulated[:, 0] + [9, 0], simulated, key=0, method="stepdown", resamples=149).table
    assert shifted.p_value[0] == pytest.approx(1 / 150 * 3 / 2)
    assert np.isnan(shifted.p_value[2])
    assert shifted.finding[2].startswith("not tested")
    simulated = np.tile(np.array([-1.0, 0, 1])[:, None], (12, 1, 2)) + generator.normal(0, 0.01, (12, 3, 2))
    observed = np.linspace(-1.2, 1.2, 12)[:, None] * [1, -1]
    opposed = validate(observed, simulated, key=0, method="stepdown", resamples=149).table
    assert opposed.rejected.tolist() == [False, False, True]
    assert opposed.p_value[2] == pytest.approx(3 / 150)


@pytest.mark.parametrize("method", ["omnibus", "stepdown"])
def test_constant_kpis(method):
    options = {"key": 0, "method": method, "resamples": 149}
    assert validate(np.zeros(12), np.zeros((12, 3)), **options).p_value == 1
    table = validate({"a": np.zeros(12), "b": np.ones(12)}, dict.fromkeys("ab", np.zeros((12, 3))), **options).table
    assert table.rejected.tolist() == [False, True]
    assert table.finding[1] == "the twin's b runs too low"


def test_one_replication_gives_the_sign_test():
    observed = np.where(np.arange(12) < 9, 1, -1)
    result = validate(observed, np.zeros((12, 1)), key=0)
    expected = stats.binomtest(9, 12).pvalue
    assert abs(result.p_value - expected) < 4 * np.sqrt(expected * (1 - expected) / 9999)
    with pytest.raises(SuqError, match="one replication"):
        validate(observed, np.zeros((12, 1)), key=0, method="stepdown")


@pytest.mark.parametrize("method", ["omnibus", "stepdown"])
def test_missing_observations_are_counted_and_left_out(method):
    observed, simulated = draws(8)
    observed[:, 0] += 0.6
    observed[:100, 0], observed[0] = np.nan, np.nan
    with pytest.warns(SuqWarning, match="100 of wait, 1 of lost"):
        result = check(observed, simulated, method=method)
    assert (result.missing, result.epochs) == ({"wait": 100, "lost": 1, "busy": 1}, EPOCHS - 1)
    assert findings(result)["wait"] == "the twin's wait runs too low"
    assert "100 of wait" in str(result)
    assert result.transformed.isna().sum().to_dict() == result.missing


def test_a_kpi_that_is_undefined_in_some_runs_does_not_fault_the_others():
    observed, simulated = draws(9)
    for values in (observed, simulated):
        values[..., 0] = np.where(values[..., 1] < 0, np.nan, values[..., 0])
    with pytest.warns(SuqWarning) as caught:
        result = check(observed, simulated)
    assert "no value of wait" in str(caught[-1].message)
    assert result.p_value > 0.002


def test_unequal_replications_are_ranked_within_their_own_epoch():
    generator = np.random.default_rng(10)
    simulated = [generator.normal(size=size) for size in generator.choice([1, 2, 30], EPOCHS)]
    observed = generator.normal(size=EPOCHS)
    assert validate(observed, simulated, key=0, resamples=RESAMPLES).p_value > 0.002
    assert validate(observed + 0.5, simulated, key=0, resamples=RESAMPLES).p_value <= 0.002


def test_window_tests_the_last_epochs_alone():
    observed, simulated = draws(11)
    longer = np.concatenate([observed + 5, observed]), np.concatenate([simulated, simulated])
    recent = check(*longer, window=EPOCHS)
    assert recent.table.equals(check(observed, simulated).table)
    assert recent.transformed.index[0] == EPOCHS


def test_chunks_precision_and_the_order_of_replications_change_nothing(monkeypatch):
    values = np.random.default_rng(12).normal(size=(12, 4, 2))
    options = {"key": 0, "resamples": 149}
    expected = validate(values[:, 0], values[:, 1:], **options).table
    monkeypatch.setattr(resampling, "_CPU_CHUNK_VALUES", 2000)
    monkeypatch.setattr(resampling, "_workers", lambda: 2)
    with jax.enable_x64(True):
        found = validate(values[:, 0], values[:, :0:-1], **options).table
    np.testing.assert_allclose(found.statistic, expected.statistic, rtol=1e-4)
    np.testing.assert_allclose(found.p_value, expected.p_value, atol=0.021)  # a tie may round either way


@pytest.mark.parametrize("method", ["omnibus", "stepdown"])
def test_new_data_compiles_nothing(compilations, method):
    for seed in range(2):
        compilations.clear()
        values = np.random.default_rng(12 + seed).normal(size=(12, 4, 2))
        validate(values[:, 0], values[:, 1:], key=seed, method=method, resamples=149)
    assert compilations == []


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"method": "step-down"}, "Did you mean 'stepdown'"),
        ({"joint": "t1"}, "belong to the method"),
        ({"method": "stepdown", "marginal": "t1"}, "`marginal`"),
        ({"resamples": 9}, "at least 19"),
        ({"method": "stepdown", "resamples": 49}, "at least 79"),
        ({"alpha": 5}, "`alpha`"),
        ({"window": 0}, "`window`"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises(SuqError, match=message):
        check(*draws(0), **options)


def test_too_little_data_to_reject_is_a_warning():
    with pytest.warns(SuqWarning, match="no result could be significant"):
        assert not validate([9.0], [[1, 2, 3]], key=0).rejected


def test_figures_for_the_plots():
    observed, simulated = draws(13, correlation=0.5)
    observed[:, 0] += 0.6
    observed[:, 2] = np.random.default_rng(0).normal(size=EPOCHS)
    result = check(observed, simulated)
    ranks = (simulated < observed[:, None]).sum(1)
    np.testing.assert_array_equal(np.floor(result.transformed * (REPLICATIONS + 1)), ranks)

    histogram = result.rank_histogram(kpi="wait", bins=REPLICATIONS + 1)
    np.testing.assert_array_equal(histogram["count"], np.bincount(ranks[:, 0], minlength=REPLICATIONS + 1))
    curve = result.ecdf_difference(kpi="wait")
    np.testing.assert_allclose(curve.difference, stats.ecdf(result.transformed.wait).cdf.evaluate(curve.u) - curve.u)
    assert (curve.difference < curve.low).any()

    pairs = result.dependence(0.999)
    np.testing.assert_allclose(pairs.observed[0], stats.pearsonr(*stats.norm.ppf(result.transformed).T[:2])[0])
    assert pairs.observed.between(pairs.low, pairs.high).tolist() == [True, False, False]
    assert list(result.simulated_transformed) == list(NAMES)
    with pytest.raises(SuqError, match="'wait', 'lost', 'busy'"):
        result.ecdf_difference()


def test_the_report_and_the_notebook_display_show_the_kpis(tmp_path):
    result = check(*draws(0))
    result.report(tmp_path / "page.html")
    for html in ((tmp_path / "page.html").read_text(encoding="utf-8"), result._repr_html_()):
        assert all(kpi in html for kpi in result.kpis)
