import io
from xml.etree import ElementTree

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose

import suq_jax as suq
from suq_jax import report

MANY = {f"source_{index}": 3 / (index + 1) for index in range(14)}


def drawn(ax, label):
    (artist,) = [child for child in ax.get_children() if child.get_label() == label]
    return artist


def tick_names(labels):
    return [label.get_text() for label in labels]


def test_intervals_sit_above_the_histogram_of_the_means(study, ax):
    assert report.plot_intervals(study, 0.8, observed=11.5, ax=ax) is ax
    counts, edges, _ = drawn(ax, "configuration means").get_data()
    expected, expected_edges = np.histogram(study.means(), len(counts))
    assert counts.tolist() == expected.tolist()
    assert_allclose(edges, expected_edges)
    for method in ("calibrated", "quantile", "conventional"):
        interval, line = study.interval(0.8, method=method), drawn(ax, method)
        assert list(line.get_xdata()) == [interval.low, interval.high]
        assert counts.max() < line.get_ydata()[0] < ax.get_ylim()[1]
        assert any(f"({method}): {interval.low:.2f} to {interval.high:.2f}" in text.get_text() for text in ax.texts)
    assert list(drawn(ax, "observed").get_xdata()) == [11.5, 11.5]
    assert "80%" in ax.get_xlabel()


def test_intervals_of_one_state(twin, ax):
    report.plot_intervals(twin, state=3, observed=[1, 2, 3, 4, 5], ax=ax)
    assert list(drawn(ax, "calibrated").get_xdata()) == [twin.interval().low[3], twin.interval().high[3]]
    assert drawn(ax, "configuration means").get_data().edges[0] == twin.means()[3].min()
    assert drawn(ax, "observed").get_xdata()[0] == 4


@pytest.mark.parametrize("options", [{}, {"method": "bagged", "trees": 3}], ids=["components", "bagged"])
def test_attribution_is_ranked_and_has_its_bounds(study, ax, options):
    report.plot_attribution(study, 0.8, ax=ax, **options)
    table, names = study.attribution(0.8, **options), tick_names(ax.get_yticklabels())
    assert names == [*table["share"].iloc[:-2].sort_values(ascending=False).index, "interaction", "noise"]
    assert ax.yaxis_inverted()
    assert_allclose([bar.get_width() for bar in ax.patches], table["share"][names])
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 0], table.loc[names, ["low", "high"]])


def test_a_single_tree_has_no_bounds(study, ax):
    report.plot_attribution(study, method="tree", ax=ax)
    assert ax.collections[0].get_segments() == []
    assert "bounds" not in ax.get_xlabel()


def test_small_sources_are_added_up_and_not_lost(make_study, ax):
    report.plot_attribution(make_study(MANY), ax=ax)
    assert tick_names(ax.get_yticklabels())[-3:] == ["3 others", "interaction", "noise"]
    assert sum(bar.get_width() for bar in ax.patches) == pytest.approx(1)


def test_forecasts_show_each_interval_and_observation(twin, ax):
    observed = pd.DataFrame({"wait": [9.0, np.nan, 11.0, 12.0, 10.0]})
    report.plot_forecasts(twin, 0.8, observed=observed, epochs=["Mon", "Tue", "Wed", "Thu", "Fri"], ax=ax)
    interval = twin.interval(0.8)
    assert_allclose(drawn(ax, "forecast").get_ydata(), interval.estimate)
    assert_allclose(np.array(ax.collections[0].get_segments())[..., 1].T, [interval.low, interval.high])
    assert_allclose(drawn(ax, "observed").get_ydata(), observed["wait"])
    assert ax.xaxis.get_major_formatter()(2) == "Wed"


def test_many_forecasts_make_a_band(make_study, ax):
    twin, times = make_study({"a": 1.0}, states=60), pd.date_range("2025-03-03 08:00", periods=60, freq="30min")
    report.plot_forecasts(twin, epochs=times, ax=ax)
    outline = pd.DataFrame(ax.collections[0].get_paths()[0].vertices).groupby(0)[1]
    assert_allclose([outline.min(), outline.max()], [twin.interval().low, twin.interval().high])
    assert ax.xaxis.get_major_formatter()(3) == "2025-03-03\n09:30"


def test_each_epoch_stacks_its_own_shares(twin, ax):
    report.plot_epoch_attribution(twin, ax=ax)
    shares = twin.attribution(aggregate=None)["share"].unstack()
    for name in shares:
        top, _, bottom = drawn(ax, name).get_data()
        assert_allclose(top - bottom, shares[name], atol=1e-12)


def test_epoch_shares_of_many_sources_still_add_up(make_study, ax):
    report.plot_epoch_attribution(make_study(MANY, states=2), ax=ax)
    assert tick_names(ax.get_legend().get_texts())[-3:] == ["9 others", "interaction", "noise"]
    assert_allclose(ax.patches[-1].get_data().values, 1)


def test_more_data_starts_from_the_present_width(study, ax):
    plan = study.plan(factors=(8, 3))
    report.plot_more_data(plan, ax=ax)
    for name, widths in plan.more_data.iterrows():
        assert_allclose(drawn(ax, name).get_xydata(), [[1, plan.width], [3, widths[3]], [8, widths[8]]])


def test_a_constant_output_can_be_drawn(make_study):
    constant = make_study({"a": 0.0, "b": 0.0}, noise=0.0)
    panels = matplotlib.figure.Figure(layout="constrained").subplots(3)
    report.plot_intervals(constant, ax=panels[0])
    report.plot_attribution(constant, ax=panels[1])
    report.plot_more_data(constant.plan(), ax=panels[2])
    panels[0].figure.draw_without_rendering()
    assert list(drawn(panels[0], "calibrated").get_xdata()) == [10, 10]


@pytest.mark.parametrize("name", [r"$\frac$", "_hidden", r"a\$b$", "<b>&"])
def test_names_are_drawn_as_typed(make_study, name):
    twin = make_study({name: 2.0, "b": 1.0}, kpis=[name], states=2, instances=8)
    for draw in (
        lambda ax: report.plot_intervals(twin, state=0, ax=ax),
        lambda ax: report.plot_attribution(twin, ax=ax),
        lambda ax: report.plot_forecasts(twin, ax=ax),
        lambda ax: report.plot_epoch_attribution(twin, ax=ax),
        lambda ax: report.plot_more_data(twin.plan(), ax=ax),
    ):
        svg = io.StringIO()
        with matplotlib.rc_context({"svg.fonttype": "none"}):
            draw(matplotlib.figure.Figure().add_subplot()).figure.savefig(svg, format="svg")
        assert name in "".join(ElementTree.fromstring(svg.getvalue()).itertext())


def test_a_title_stays_clear_of_the_legend(twin, ax):
    report.plot_epoch_attribution(twin, ax=ax).set_title("Monday")
    ax.figure.draw_without_rendering()
    title, legend = ax.title.get_window_extent(), ax.get_legend().get_window_extent()
    assert ax.bbox.y1 <= legend.y0 < legend.y1 <= title.y0 < title.y1 <= ax.figure.bbox.y1


def test_without_axes_a_new_figure_is_made_and_no_style_changes(study):
    before = dict(matplotlib.rcParams)
    first, second = report.plot_intervals(study), report.plot_attribution(study)
    assert first.figure is not second.figure
    assert plt.gcf() is second.figure
    plt.close("all")
    assert dict(matplotlib.rcParams) == before


@pytest.mark.parametrize(
    ("draw", "message"),
    [
        (lambda study, twin: report.plot_intervals(twin), "Choose one with `state=`"),
        (lambda study, twin: report.plot_intervals(twin, state=5), "must be under 5"),
        (lambda study, twin: report.plot_intervals(study, observed=[1, 2]), "needs one value"),
        (lambda study, twin: report.plot_intervals(study, observed="high"), "must hold numbers"),
        (lambda study, twin: report.plot_intervals(study, observed={"wiat": 1}), "none of the KPIs 'wait'"),
        (lambda study, twin: report.plot_forecasts(study), "no states"),
        (lambda study, twin: report.plot_forecasts(twin, epochs=[1, 2]), "each of the 5 states"),
        (lambda study, twin: report.plot_attribution(twin, aggregate=None), "plot_epoch_attribution"),
        (lambda study, twin: report.plot_epoch_attribution(twin, aggregate="tss"), "plot_attribution"),
        (lambda study, twin: report.plot_more_data(study), "`Result.plan` returns, not Result"),
    ],
)
def test_bad_input_is_explained(study, twin, draw, message):
    with pytest.raises(suq.SuqError, match=message):
        draw(study, twin)
    plt.close("all")
