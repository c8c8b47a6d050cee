import pytest

from tests.report.conftest import build_study


@pytest.mark.parametrize("states", [None, 3])
def test_the_table_has_each_kpis_interval_and_leading_source(states):
    result = build_study({"small": 0.3, "large": 3.0}, kpis=("wait", "lost"), states=states)
    table = result.table
    assert list(table["kpi"]) == [kpi for kpi in result.kpis for _ in range(states or 1)]
    assert ("state" in table) == bool(states)
    assert set(table["leading_source"]) == {"large"}
    last = table.iloc[-1]
    interval = result.interval(kpi="lost")
    for end in ("estimate", "low", "high"):
        assert last[end] == (getattr(interval, end)[-1] if states else getattr(interval, end))
    assert last["share"] == result.attribution(kpi="lost", aggregate=None)["share"][(states or 1) - 1, "large"]


@pytest.mark.parametrize("options", [{"stacks": 1}, {"sizes": {"a": 0.0}, "noise": 0.0}])
def test_no_source_leads_where_none_can_be_told(options):
    table = build_study(**options).table
    assert table[["leading_source", "share"]].isna().all(axis=None)
    assert table["estimate"].notna().all()
