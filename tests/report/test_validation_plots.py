import numpy as np
import pytest
from matplotlib.colors import to_hex
from numpy.testing import assert_allclose

import suq_jax as suq
from suq_jax import report
from suq_jax.report.plots.axes import VERMILION


def lines(ax):
    return {line.get_label(): line for line in ax.lines}


def test_the_rank_histogram_marks_bars_outside_the_band(validation, ax):
    report.plot_rank_histogram(validation, 0.9, kpi="wait", bins=5, ax=ax)
    table, (band, *bars) = validation.rank_histogram(0.9, kpi="wait", bins=5), ax.patches
    assert [bar.get_height() for bar in bars] == table["count"].tolist()
    assert_allclose([bar.get_center()[0] for bar in bars], [0.1, 0.3, 0.5, 0.7, 0.9])
    assert_allclose([band.get_data().baseline, band.get_data().values], [table["low"], table["high"]])
    outside = (table["count"] < table["low"]) | (table["count"] > table["high"])
    assert 0 < outside.sum() < 5
    assert [to_hex(bar.get_facecolor()) == VERMILION.lower() for bar in bars] == outside.tolist()


def test_a_twin_that_runs_low_dips_below_the_ecdf_band(validation, ax):
    report.plot_ecdf_difference(validation, 0.9, kpi="wait", ax=ax)
    table, outline = validation.ecdf_difference(0.9, kpi="wait"), ax.collections[0].get_paths()[0].vertices
    assert_allclose(lines(ax)["observed"].get_xydata(), table[["u", "difference"]])
    assert {*zip(table["u"], table["low"], strict=True), *zip(table["u"], table["high"], strict=True)} == {
        *map(tuple, outline)
    }
    assert table["difference"].min() < outline[:, 1].min()


def test_dependence_puts_the_worst_pair_first(validation, ax):
    report.plot_dependence(validation, 0.9, ax=ax)
    pairs = [tuple(label.get_text().split(",\n")) for label in ax.get_yticklabels()]
    table = validation.dependence(0.9).set_index(["first", "second"]).loc[pairs]
    assert (pairs[0], len(pairs)) == (("lost", "busy"), 3)
    assert_allclose(lines(ax)["observed"].get_xdata(), table["observed"])
    assert_allclose(lines(ax)["twin"].get_xdata(), table["simulated"])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table[["low", "high"]])


def test_a_pair_shows_observed_ranks_over_the_twins(validation, ax):
    report.plot_pair(validation, "busy", "wait", ax=ax)
    assert_allclose(lines(ax)["observed"].get_xydata(), validation.transformed[["busy", "wait"]])
    assert_allclose(lines(ax)["twin"].get_xydata(), validation.simulated_transformed[["busy", "wait"]])


def test_evidence_crosses_the_threshold_at_the_alarm(monitoring, ax):
    drawn = lines(report.plot_evidence(monitoring, ax=ax))
    for kpi in monitoring.kpis:
        assert_allclose(drawn[kpi].get_ydata(), monitoring.log_evidence[kpi])
    threshold = drawn["threshold"].get_ydata()[0]
    assert threshold == pytest.approx(np.log(3 / 0.05))
    assert drawn["first alarm"].get_xdata()[0] == np.argmax(drawn["wait"].get_ydata() >= threshold)


def test_a_step_after_the_alarm_does_not_mark_it_again(monitoring, ax):
    _, step = suq.validation.monitor_step(monitoring.state, np.zeros(3), np.random.default_rng(0).normal(size=(40, 3)))
    assert step.rejected
    assert "first alarm" not in lines(report.plot_evidence(step, ax=ax))
    assert ax.xaxis.get_major_formatter()(0) == "80"


def test_soaring_evidence_of_many_kpis_stays_readable(make_history, ax):
    monitoring = suq.monitor(*make_history([f"kpi_{index}" for index in range(8)], epochs=200), key=0)
    report.plot_evidence(monitoring, ax=ax)
    assert ax.get_yscale() == "symlog"
    assert sum(len(line.get_ydata()) == 200 for line in ax.lines) == 8
    assert [text.get_text() for text in ax.get_legend().get_texts()][::6] == ["kpi_0", "threshold"]


def test_bad_input_is_explained(validation, monitoring):
    with pytest.raises(suq.SuqError, match="`validate` returns, not Monitoring"):
        report.plot_rank_histogram(monitoring)
    with pytest.raises(suq.SuqError, match="Did you mean 'wait'"):
        report.plot_pair(validation, "wiat", "lost")
    with pytest.raises(suq.SuqError, match="several KPIs"):
        report.plot_ecdf_difference(validation)
