import io

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from matplotlib.figure import Figure

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.submodels import ExponentialDistribution as Exponential

DAY = """case,kind,age,station,arrival,start,end,left,lost
ann,old,80,desk,0,0,2,2,
ann,old,80,lab,2,2,6,6,
bob,young,20,desk,1,2,3,6,
bob,young,20,lab,6,6,,,
cyd,young,30,desk,2,,5,,
dee,old,70,desk,3,,,,true
eve,old,90,desk,4,6,7,7,
fay,young,40,desk,5,7,9,,
gus,young,50,desk,8,,,,
"""
"""Bob is blocked from 3 to 6, Cyd abandons, Dee is lost, and at 10 Bob, Fay (blocked) and Gus are still inside."""


def read_day(text=DAY, **changes):
    columns = {"left": "left", "lost": "lost", "customer_class": "kind", "attributes": ["age"]}
    options = columns | {"servers": {"desk": 1, "lab": 2}, "period": (0, 10)} | changes
    return q.read_visits(pd.read_csv(io.StringIO(text)).iloc[::-1], **options)


def test_the_kpis_of_a_day_worked_out_by_hand():
    log = read_day()
    kpis = log.kpis()
    assert (kpis.arrivals, kpis.throughput, kpis.abandoned, kpis.lost, kpis.unfinished) == (7, 2, 1, 1, 3)
    assert (kpis.mean_time, kpis.time_quantile(0.25)) == (4.5, 3.75)
    assert log.kpis(unfinished="include").mean_time == (6 + 9 + 3 + 5 + 2) / 5
    assert kpis.mean_present == (6 + 9 + 3 + 3 + 5 + 2) / 10
    assert list(kpis.present([0, 4.5, 10])) == [1, 4, 3]
    assert (kpis.utilisation("desk"), kpis.utilisation("lab")) == (1, 0.4)

    desk = kpis.at("desk")
    assert (desk.arrivals, desk.throughput, desk.abandoned, desk.lost, desk.still_waiting) == (7, 3, 1, 1, 1)
    assert (desk.mean_wait, desk.wait_quantile(0.5), desk.mean_time) == (8 / 5, 2, 10 / 3)
    assert log.kpis(unfinished="include").at("desk").mean_wait == 10 / 6
    assert (desk.mean_queue_length, desk.mean_in_service, desk.mean_blocked) == (1, 1, 0.4)
    assert list(desk.queue_length([1, 4, 7])) == [1, 2, 0]
    assert (desk.service_level(1), desk.service_level(2)) == pytest.approx((2 / 7, 4 / 6))


def test_windows_classes_and_attributes_select_customers():
    log = read_day()
    late = log.kpis(4, 8)
    assert (late.arrivals, late.throughput, late.mean_time, late.at("desk").mean_queue_length) == (2, 2, 3, 5 / 4)
    assert list(log.kpis([0, 4], [4, 10]).at("desk").arrivals) == [4, 3]
    assert log.kpis(customer_class="young").at("desk").mean_wait == 2
    assert log.kpis(customer_class="young").at("desk").utilisation == 0.7
    assert log.kpis(customer_class="old", where=lambda attributes: attributes["age"] > 75).arrivals == 2
    assert log.kpis(9, 9).at("lab").mean_wait == log.kpis(9, 9).mean_present == 0


def test_the_data_for_fitting_are_censored_where_they_should_be():
    log = read_day()
    np.testing.assert_equal(log.durations("lab"), ([4, 4], [False, True]))
    np.testing.assert_equal(log.patience("desk", "young"), ([1, 3, 2, 2], [True, False, True, True]))
    np.testing.assert_equal(log.choices("desk", ["exit", "lab"]), [1, 1, 0])
    queues, entered = log.choices("entrance", ["lab", "desk"], "old", features=lambda seen: seen.queue_lengths["desk"])
    np.testing.assert_equal((queues, entered), ([0, 1, 1], [1, 1, 1]))
    np.testing.assert_equal(log.attributes("old"), {"age": [80, 70, 90]})
    np.testing.assert_equal(log.gaps("old"), [3, 1])
    np.testing.assert_equal(log.arrival_counts([0, 4, 10]), [[4, 3]])
    ages, _ = log.durations("desk", features=lambda situation: situation.attributes["age"])
    np.testing.assert_equal(ages, [80, 20, 90, 40])


def test_the_gaps_of_short_days_give_the_true_rate_with_their_last_one_censored():
    rng = np.random.default_rng(0)
    days = 100
    counts = rng.poisson(4.0, days)
    times = rng.uniform(0, 4, counts.sum())
    columns = dict.fromkeys(("arrival", "start", "end"), times)
    table = pd.DataFrame({"day": np.repeat(range(days), counts), "case": range(len(times)), "station": "a", **columns})
    log = q.read_visits(table, run="day", period=(0, 5))
    values, censored = log.gaps(close=4)
    error = 1 / np.sqrt((~censored).sum())
    assert (~censored).sum() / values.sum() == pytest.approx(1, abs=3 * error)
    with pytest.warns(suq.SuqWarning, match="Give `close=`"):
        assert 1 / log.gaps().mean() > 1 + 3 * error
    np.testing.assert_equal(read_day().gaps("young", close=7), ([1, 3, 2], [False, False, True]))


@pytest.mark.parametrize(
    ("row", "blank", "message"),
    [
        (4, ["end"], "row 5, column 'end'.*lasts to the end of the log.*Such rows: 1"),
        (4, ["start", "end"], "row 5, column 'end'.*lasts to the end of the log"),
        (5, ["start"], "row 6, column 'start'.*counts as an abandonment"),
    ],
)
def test_a_time_that_nobody_wrote_down_is_pointed_out(row, blank, message):
    start = 2.0 * np.arange(30)
    table = pd.DataFrame({"case": range(30), "station": "desk", "arrival": start, "start": start, "end": start + 1})
    table.loc[6, "case"] = 5
    table.loc[29, "end"] = np.nan
    assert q.read_visits(table, period=(0, 60)).kpis().unfinished == 1
    table.loc[row, blank] = np.nan
    with pytest.warns(suq.SuqWarning, match=message):
        q.read_visits(table)


def test_a_snapshot_holds_those_inside():
    state = read_day().snapshot(4.5)
    assert [state.stations[station] for station in state.station] == ["desk", "lab", "desk", "desk"]
    assert list(state.attributes["age"]) == [20, 80, 30, 90]
    assert list(state.since_joining) == [3.5, 2.5, 2.5, 0.5]
    assert list(state.since_starting) == [2.5, 2.5, 0, 0]
    assert list(state.next_station) == [1, -1, -1, -1]
    assert dict(zip(state.classes, state.since_arrival, strict=True)) == {"old": 0.5, "young": 2.5}


def test_timestamps_count_from_each_days_midnight_and_nobody_is_lost_between_stations():
    rows = [
        (day, 1, station, *(f"2024-05-{day:02} {time}" for time in times))
        for day in (6, 7)
        for station, times in {"desk": ("08:00", "08:05", "08:10"), "lab": ("08:20", "08:30", f"08:4{day}")}.items()
    ]
    table = pd.DataFrame(rows, columns=["day", "case", "station", "arrival", "start", "end"])
    log = q.read_visits(table, run="day", unit="min")
    assert list(log.start) == [480, 480]
    assert list(log.kpis().mean_time) == [46, 47]
    assert log.snapshots([495.0]).station.tolist() == [[1], [1]]
    with pytest.raises(suq.SuqError, match="Give the `unit`"):
        q.read_visits(table, run="day")


@pytest.mark.parametrize(
    ("mistake", "message"),
    [
        (lambda: read_day(DAY.replace("desk,4,6", "desk,4,3")), "column 'start': the service starts before"),
        (lambda: read_day(DAY.replace("4,6,7,7", "4,6,5,7")), "ends before it starts"),
        (lambda: read_day(DAY.replace("lab,6,6", "lab,5,6")), "before its last visit is over"),
        (lambda: read_day(DAY.replace("desk,0,0,2,2", "desk,0,0,,")), "the cell is empty.*has a later visit"),
        (lambda: read_day().gaps(close=11), "between the log's `start` and `end`"),
        (lambda: read_day(DAY.replace("ann,old,80,lab", "ann,young,80,lab")), "another class"),
        (lambda: read_day(period=(0, 8)), "after the end of `period`"),
        (lambda: read_day(start="begun"), "no column 'begun'"),
        (lambda: read_day(servers=None).kpis().at("lab").utilisation, "give `servers=`"),
        (lambda: read_day().kpis().at("labs"), "Did you mean 'lab'"),
        (lambda: read_day().kpis(0, 11), "between the log's `start` and `end`"),
        (lambda: read_day().kpis().present([11]), "between the log's `start` and `end`"),
        (lambda: read_day().kpis().time_quantile(90), "from 0 to 1"),
        (lambda: read_day().kpis(where=lambda attributes: attributes["age"]), "true or false"),
        (lambda: read_day().choices("desk", ["lab"]), "went to 'exit'"),
        (lambda: read_day().snapshots([4.5], max_present=3), "Raise `max_present`"),
    ],
)
def test_a_mistake_is_named(mistake, message):
    with pytest.raises(suq.SuqError, match=message):
        mistake()


def everything(situation):
    """All that a rule can see of the state."""
    groups = (situation.queue_lengths, situation.in_service, situation.idle, situation.head_waits)
    return jnp.array([*(group[name] for group in groups for name in sorted(group)), situation.repeats], float)


def scrambled(situation):
    """A number from 0 to 1 that changes with any part of the state."""
    seen = everything(situation)
    return jnp.sin(seen @ np.linspace(0.3, 2.0, len(seen))) ** 2


CREW = q.Pool("crew", 2, dispatch=lambda situation: scrambled(situation) > 0.5)


@pytest.fixture(scope="module")
def days():
    stations = {
        "a": q.Station(Exponential(1.3), servers=CREW, patience=Exponential(0.2), room=4),
        "b": q.Station(lambda key, situation: 0.3 + scrambled(situation), servers=CREW),
        "c": q.Station(Exponential(1.5), priority={"x": 1, "y": 0}),
    }
    after = {"a": q.Choice(["b", "c"], lambda situation: scrambled(situation) > 0.5), "c": {"b": 0.4, "a": 0.2}}
    size = {"size": sm.GammaDistribution(2.0, 1.0)}
    classes = {
        name: q.CustomerClass(Exponential(0.8), enter="a", after=after, max_arrivals=70, attributes=size)
        for name in "xy"
    }
    network = q.Network(stations, classes, max_waiting=8)
    return jax.device_get(
        jax.jit(jax.vmap(lambda key: network.run(key, end=30.0)))(jax.random.split(jax.random.key(0), 4))
    )


def test_the_situations_worked_out_from_a_log_are_those_that_the_rules_saw(days):
    seen, (durations, censored) = days.durations("b", features=scrambled)
    np.testing.assert_allclose(durations[~censored], 0.3 + seen[~censored], atol=1e-3)
    for seen, chosen in (days.choices("a", ["b", "c"], features=scrambled), days.dispatches("crew", scrambled)):
        assert len(chosen) > 40
        np.testing.assert_equal(chosen, seen > 0.5)


def test_a_log_comes_back_from_its_table(days, tmp_path):
    days.to_frame().to_csv(tmp_path / "visits.csv", index=False)
    columns = {name: name for name in ("left", "lost", "customer_class", "run")}
    servers = {"a": CREW, "b": CREW, "c": 1}
    read = q.read_visits(tmp_path / "visits.csv", **columns, attributes=["size"], servers=servers, period=(0, 30))
    for options in ({"start": 5.0}, {"customer_class": "y", "where": lambda attributes: attributes["size"] > 1}):
        ours, theirs = days.kpis(**options), read.kpis(**options)
        pd.testing.assert_frame_equal(ours.to_frame(), theirs.to_frame(), rtol=1e-4)
        pd.testing.assert_frame_equal(ours.flows(), theirs.flows())
        np.testing.assert_allclose(ours.mean_time, theirs.mean_time, rtol=1e-4)
        np.testing.assert_equal(ours.at("a").queue_length([8.0, 20.0]), theirs.at("a").queue_length([8.0, 20.0]))
    assert days.kpis().to_frame().loc["a", ["abandoned", "lost"]].min() > 0
    np.testing.assert_equal(read.dispatches("crew", scrambled)[1], days.dispatches("crew", scrambled)[1])
    np.testing.assert_equal(read.snapshots([20.0]).earlier_visits, days.snapshots([20.0]).earlier_visits)


def test_flows_balance_and_the_picture_shows_them(days):
    kpis = days.kpis()
    flows, table = kpis.flows(), kpis.to_frame()
    np.testing.assert_allclose(flows.sum()[table.index], table["arrivals"])
    np.testing.assert_allclose(flows.sum(axis=1)[table.index], table["throughput"])
    assert flows["exit"].sum() == kpis.throughput.mean()

    ax = read_day().kpis().plot(Figure().add_subplot())
    texts = [text.get_text() for text in ax.texts]
    assert {"desk\n100% busy\nwait 1.6", "lab\n40% busy\nwait 0", "1 abandoned, 1 lost", "7", "2"} <= set(texts)
    assert len(kpis.plot(Figure().add_subplot()).patches) == 2 * len(table) + (flows > 0).sum().sum()
