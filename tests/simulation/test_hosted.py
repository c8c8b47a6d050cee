import threading
from concurrent.futures import ThreadPoolExecutor

import ciw
import numpy as np
import pytest
import simpy
from sklearn.linear_model import LinearRegression
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

import suq_jax as suq
from suq_jax import submodels as sm

QUEUE = {"gap": sm.ExponentialDistribution(0.5), "service": sm.ExponentialDistribution(1.0)}
WARM_UP, HORIZON = 50, 500


def simpy_queue(rng, models):
    env, waits = simpy.Environment(), []
    server = simpy.Resource(env)

    def customer(arrival):
        with server.request() as turn:
            yield turn
            if arrival > WARM_UP:
                waits.append(env.now - arrival)
            yield env.timeout(models["service"].sample(rng))

    def source():
        while env.now < HORIZON:
            env.process(customer(env.now))
            yield env.timeout(models["gap"].sample(rng))

    env.process(source())
    env.run()
    return sum(waits) / (0.5 * (HORIZON - WARM_UP))


def ciw_queue(rng, models):
    class Drawn(ciw.dists.Distribution):
        def __init__(self, law):
            self.draw = lambda: float(law.sample(rng))  # Ciw copies its distributions, but not functions.

        def sample(self, t=None, ind=None):
            return self.draw()

    network = ciw.create_network(
        [Drawn(models["gap"])], service_distributions=[Drawn(models["service"])], number_of_servers=[1]
    )
    simulation = ciw.Simulation(network)
    simulation.simulate_until_max_time(HORIZON + 50)
    waits = [record.waiting_time for record in simulation.get_all_records() if WARM_UP < record.arrival_date < HORIZON]
    return sum(waits) / (0.5 * (HORIZON - WARM_UP))


@pytest.fixture
def here():
    with ThreadPoolExecutor(1) as executor:
        yield executor


@pytest.mark.parametrize("model", [simpy_queue, ciw_queue])
def test_real_models_give_the_mm1_wait(model, here):
    waits = suq.simulate(suq.host(model), QUEUE, key=0, replications=60, executor=here)
    assert waits.mean() == pytest.approx(1.0, abs=4 * waits.std() / np.sqrt(60))


def test_processes_give_what_one_thread_gives_for_a_function_that_cannot_be_imported(here):
    scale = 3.0

    def simulator(rng, models, state):
        return {"draw": scale * rng.random(), "state": state + models["x"].sample(rng)}

    def study(**options):
        submodels = {"x": suq.Bootstrap(sm.Normal(), np.arange(9.0))}
        sizes = {"instances": 3, "stacks": 2, "replications": 5}
        return suq.quantify(suq.host(simulator), submodels, key=0, states=[0, 100], **sizes, **options).to_frame()

    frame = study()
    assert frame.equals(study(executor=here, batch_size=7))
    assert frame["draw"].is_unique
    assert (frame["state"].iloc[30:] > 50).all()


def test_scikit_learn_pipelines_and_numpy_fits(here):
    rng = np.random.default_rng(0)
    x = rng.normal(size=(80, 1))
    y = 2 * x[:, 0] + rng.normal(size=80)
    submodels = {
        "line": suq.Bootstrap(make_pipeline(StandardScaler(), LinearRegression()), (x, y)),
        "level": suq.Bootstrap(lambda rows: float(np.median(rows)), y),
    }
    simulator = suq.host(lambda rng, m: m["line"].predict([[1.0]])[0] + m["level"])
    result = suq.quantify(simulator, submodels, key=0, instances=8, stacks=2, replications=2, executor=here)
    assert result.interval().estimate == pytest.approx(np.polyval(np.polyfit(x[:, 0], y, 1), 1.0) + np.median(y))
    assert result.interval().width > 0
    with pytest.raises(suq.SuqError, match=r"'line'.*suq\.host"):
        suq.quantify(lambda key, m: 1.0, submodels, key=0, instances=2)


def test_an_exception_names_its_configuration():
    simulator = suq.host(lambda rng, m: 1 / int(m["x"]))
    with pytest.raises(suq.SuqError, match=r"configuration \d \(instances x=2\), replication \d: ZeroDivisionError"):
        suq.quantify(simulator, {"x": suq.Instances([1, 2, 0])}, key=0, instances=3, stacks=1, replications=2)


@pytest.mark.parametrize(
    ("function", "message"),
    [
        (lambda rng, m: [1, 2], "returned a list"),
        (lambda rng, m: float("inf"), "is inf at replication"),
        (lambda rng, m: {"a" if rng.random() < 0.5 else "b": 1}, "same ones"),
        (lambda rng, m: m["table"].fill(0), "read-only"),
        (lambda rng: 1, r"simulator\(rng, models\)"),
    ],
)
def test_bad_simulators(function, message, here):
    with pytest.raises(suq.SuqError, match=message):
        suq.simulate(suq.host(function), {"table": np.ones(3)}, key=0, replications=20, executor=here)


def test_a_simulator_that_cannot_be_sent_says_how_to_stay_here():
    lock = threading.Lock()
    with pytest.raises(suq.SuqError, match="ThreadPoolExecutor"):
        suq.simulate(suq.host(lambda rng, m: lock.locked()), {}, key=0, replications=2)


def test_a_replication_that_edits_its_models_affects_no_other(here):
    simulator = suq.host(lambda rng, m: m["queue"].append(1) or len(m["queue"]))
    assert (
        suq.simulate(simulator, {"queue": []}, key=0, replications=4, executor=here, batch_size=4).tolist() == [1] * 4
    )
