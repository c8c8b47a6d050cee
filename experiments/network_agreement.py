"""The network engine against Ciw under blocking and priorities, and against treat-sim on the treatment center."""

import ciw
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from scipy import stats

import suq_jax as suq
from suq_jax import queueing as q
from suq_jax import submodels as sm
from suq_jax.examples import urgent_care

LENGTH = 200.0
RATES = {"urgent": 0.3, "routine": 0.7}
SERVICE_RATES = (0.8, 1.1, 0.5)
SERVERS = (2, 1, 1)
ROOMS = (6, 1, 0)
ONWARD = ((0.0, 0.7, 0.2), (0.0, 0.0, 0.3), (0.0, 0.0, 0.0))
STATIONS = ("first", "second", "third")

TREAT_SIM_RUNS = 1500
TREAT_SIM = {
    "arrivals": (226.974, 15.903),
    "throughput": (163.764, 8.940),
    "non_trauma_time": (227.668, 24.316),
    "trauma_time": (289.197, 75.087),
    "triage_wait": (31.023, 17.830),
    "registration_wait": (103.168, 23.771),
    "examination_wait": (25.155, 8.895),
    "treatment_wait": (133.080, 25.983),
    "stabilisation_wait": (150.413, 76.688),
    "trauma_treatment_wait": (17.576, 13.132),
}
"""Means and standard deviations of `multiple_replications(Scenario(), n_reps=1500)` in treat-sim 3.0.0."""


def main(quick: bool) -> dict[str, pd.DataFrame]:
    figures = {"Ciw": against_ciw(runs=512 if quick else 20_000, peer_runs=60 if quick else 2000)}
    figures["Ciw on the same inputs"] = replay_in_ciw(runs=2 if quick else 20)
    figures["treat-sim"] = against_treat_sim(runs=512 if quick else 20_000)
    for name, table in figures.items():
        print(f"{name}\n{table.round(3).to_string()}\n")
    return figures


def against_ciw(runs: int, peer_runs: int) -> pd.DataFrame:
    ours = suq.simulate(blocking_kpis, {}, key=0, replications=runs)
    theirs = pd.DataFrame([ciw_run(seed) for seed in range(peer_runs)])
    rows = {
        kpi: {
            "engine": ours[kpi].mean(),
            "Ciw": values.mean(),
            "error": np.hypot(stats.sem(ours[kpi]), stats.sem(values)),
            "KS p-value": stats.ks_2samp(ours[kpi], values, method="asymp").pvalue,
        }
        for kpi, values in theirs.items()
    }
    return pd.DataFrame(rows).T


def blocking_run(key) -> q.NetworkLog:
    stations = {
        name: q.Station(
            sm.ExponentialDistribution(rate),
            servers=servers,
            priority={"urgent": 0, "routine": 1},
            room=room,
            when_full="block",
        )
        for name, rate, servers, room in zip(STATIONS, SERVICE_RATES, SERVERS, ROOMS, strict=True)
    }
    after = {
        name: {target: share for target, share in zip(STATIONS, row, strict=True) if share}
        for name, row in zip(STATIONS, ONWARD, strict=True)
    }
    classes = {
        name: q.CustomerClass(
            sm.ExponentialDistribution(rate), enter="first", after=after, max_arrivals=q.room_for(rate * LENGTH)
        )
        for name, rate in RATES.items()
    }
    return q.Network(stations, classes).run(key, close=LENGTH)


def blocking_kpis(key, models):
    log = blocking_run(key)
    kpis = {"lost": log.kpis().lost, "blocked_time": log.kpis().at("first").mean_blocked * log.end}
    for name in RATES:
        own = log.kpis(customer_class=name)
        kpis |= {f"{name}_time": own.mean_time, f"{name}_wait": own.at("first").mean_wait}
    return kpis


class _GapsUntilClosing(ciw.dists.Distribution):
    def __init__(self, rate):
        self.gaps = ciw.dists.Exponential(rate)

    def sample(self, t=None, ind=None):
        gap = self.gaps.sample()
        return gap if (t or 0.0) + gap < LENGTH else float("inf")


def ciw_records(arrivals: dict, services: list, routing) -> pd.DataFrame:
    network = ciw.create_network(
        arrival_distributions={name: [arrivals[name], None, None] for name in RATES},
        service_distributions=dict.fromkeys(RATES, services),
        routing=dict.fromkeys(RATES, routing),
        priority_classes={"urgent": 0, "routine": 1},
        number_of_servers=list(SERVERS),
        queue_capacities=list(ROOMS),
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(10 * LENGTH)
    return pd.DataFrame(simulation.get_all_records())


def ciw_run(seed: int) -> dict[str, float]:
    ciw.seed(seed)
    arrivals = {name: _GapsUntilClosing(rate) for name, rate in RATES.items()}
    records = ciw_records(arrivals, [*map(ciw.dists.Exponential, SERVICE_RATES)], [*map(list, ONWARD)])
    served = records[records["record_type"] == "service"]
    first = served[served["node"] == 1]
    kpis = {"lost": (records["record_type"] == "rejection").sum(), "blocked_time": first["time_blocked"].sum()}
    for name in RATES:
        cases = served[served["customer_class"] == name].groupby("id_number")
        kpis[f"{name}_time"] = (cases["exit_date"].max() - cases["arrival_date"].min()).mean()
        kpis[f"{name}_wait"] = first.loc[first["customer_class"] == name, "waiting_time"].mean()
    return kpis


class _Recorded(ciw.dists.Distribution):
    def __init__(self, by_case):
        self.by_case = by_case

    def sample(self, t=None, ind=None):
        return float(self.by_case[ind.id_number])


def replay_in_ciw(runs: int) -> pd.DataFrame:
    """Ciw is given each run's arrivals, services and routes, and must let every customer leave at the same times."""
    with jax.enable_x64(True):
        table = jax.jit(jax.vmap(blocking_run))(jax.random.split(jax.random.key(0), runs)).to_frame()
    rows = []
    for _, run in table.groupby("run"):
        # Ciw numbers customers and stations from 1, customers in order of arrival.
        visits = run.assign(case=pd.factorize(run["case"])[0] + 1, node=run["station"].map(STATIONS.index) + 1)
        first = visits[visits["node"] == 1]
        gaps = {name: np.diff(own["arrival"], prepend=0).tolist() for name, own in first.groupby("customer_class")}
        services = [own["end"] - own["start"] for _, own in visits.set_index("case").groupby("node")]
        routes = visits.groupby("case")["node"].agg(list)
        records = ciw_records(
            {name: ciw.dists.Sequential([*gaps[name], float("inf")]) for name in RATES},
            [*map(_Recorded, services)],
            ciw.routing.ProcessBased(lambda ind, simulation, routes=routes: routes[ind.id_number][1:]),
        )
        theirs = records.sort_values(["id_number", "node"])["exit_date"].to_numpy()
        difference = np.abs(visits.sort_values(["case", "node"])["left"] - theirs).max()
        blocked = (visits["left"] > visits["end"]).sum()
        rows.append({"visits": len(visits), "blocked": blocked, "largest difference": difference})
    return pd.DataFrame(rows)


def against_treat_sim(runs: int) -> pd.DataFrame:
    """The example's Poisson arrivals, and arrivals made as treat-sim makes them, against its figures."""
    truth = suq.examples.treatment_center().truth
    poisson = sm.ArrivalProcess(urgent_care.HOURS, urgent_care.RATES)
    table = pd.DataFrame(TREAT_SIM, index=["treat-sim", "its sd"]).T
    for name, arrivals in {"held rate": HeldRate(), "Poisson": poisson}.items():
        days = suq.simulate(treatment_day, truth | {"arrivals": arrivals}, key=0, replications=runs)
        days = pd.DataFrame(days).astype(float)
        table[name] = days.mean()
        table[f"{name} sd"] = days.std()
        table[f"{name} error"] = np.hypot(days.sem(), table["its sd"] / np.sqrt(TREAT_SIM_RUNS))
    return table


class HeldRate:
    """Each gap is exponential at the rate of the hour in which it begins, however far it reaches into the next."""

    def sample(self, key, shape, *, start):
        def arrive(time, gap):
            hour = jnp.minimum(time // 60, len(urgent_care.RATES) - 1).astype(int)
            time += gap / jnp.asarray(urgent_care.RATES)[hour]
            return time, time

        return jax.lax.scan(arrive, start, jax.random.exponential(key, shape))[1]


def treatment_day(key, models):
    """The center with one stream of arrivals, whose patients are found to have a trauma or not."""
    stations = {name: q.Station(models[name], servers=count) for name, count in urgent_care.SERVERS.items()}
    patients = q.CustomerClass(
        models["arrivals"],
        attributes={"trauma": lambda key, known: jax.random.bernoulli(key, urgent_care.TRAUMA_SHARE)},
        enter="triage",
        after={
            "triage": q.Choice(["registration", "stabilisation"], lambda situation: situation.attributes["trauma"]),
            "stabilisation": "trauma_treatment",
            "registration": "examination",
            "examination": {"treatment": urgent_care.TREATED_SHARE},
        },
        max_arrivals=q.room_for(60 * urgent_care.RATES.sum()),
    )
    log = q.Network(stations, {"patient": patients}).run(key, end=urgent_care.DAY)
    kpis = log.kpis()
    return {
        "arrivals": kpis.arrivals,
        "throughput": kpis.throughput,
        "non_trauma_time": log.kpis(where=lambda attributes: ~attributes["trauma"]).mean_time,
        "trauma_time": log.kpis(where=lambda attributes: attributes["trauma"]).mean_time,
    } | {f"{name}_wait": kpis.at(name).mean_wait for name in stations}
