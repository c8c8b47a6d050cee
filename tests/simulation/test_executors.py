import multiprocessing
import os
import signal
import time
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from distributed import Client, LocalCluster

import suq_jax as suq

SUBMODELS = {"a": suq.Instances(np.arange(4.0), estimate=1.5), "b": suq.Instances(np.arange(4.0), estimate=1.5)}
SIMULATORS = {
    "jax": lambda key, m: m["a"] * m["b"] + jax.random.normal(key),
    "host": suq.host(lambda rng, m: m["a"] * m["b"] + rng.normal()),
}


def outputs(simulator, **options):
    result = suq.quantify(simulator, SUBMODELS, key=0, instances=4, stacks=2, replications=5, batch_size=5, **options)
    return np.append(result.to_frame()["output"], result.interval().estimate)


@pytest.fixture(scope="module")
def client():
    scheduler = {"dashboard": False, "dashboard_address": "127.0.0.1:0"}  # The health endpoint stays local too.
    cluster = LocalCluster(
        host="127.0.0.1", n_workers=2, threads_per_worker=1, dashboard_address=None, scheduler_kwargs=scheduler
    )
    with cluster, Client(cluster) as client:
        yield client


@pytest.mark.parametrize("kind", SIMULATORS)
def test_a_dask_cluster_gives_the_local_result(client, kind):
    np.testing.assert_allclose(outputs(SIMULATORS[kind], executor=client), outputs(SIMULATORS[kind]), rtol=1e-6)


def test_a_dask_worker_killed_mid_run_loses_nothing(client, tmp_path):
    workers, marker = set(client.run(os.getpid).values()), tmp_path / "killed"

    def fragile(rng, m):
        if m["a"] == 1.5 and os.getpid() == min(workers):
            marker.touch()
            os.kill(os.getpid(), signal.SIGKILL)
        time.sleep(0.02)  # So that both workers take part.
        return m["a"] * m["b"] + rng.normal()

    np.testing.assert_array_equal(outputs(suq.host(fragile), executor=client), outputs(SIMULATORS["host"]))
    assert marker.exists()


def test_a_process_pool_gives_the_local_result():
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as executor:
        for simulator in SIMULATORS.values():
            np.testing.assert_allclose(outputs(simulator, executor=executor), outputs(simulator), rtol=1e-6)


def test_a_forking_pool_is_replaced_rather_than_left_to_deadlock():
    pool = ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("fork"))
    with pool, pytest.warns(suq.SuqWarning, match="spawn"):
        np.testing.assert_allclose(outputs(SIMULATORS["jax"], executor=pool), outputs(SIMULATORS["jax"]), rtol=1e-6)
