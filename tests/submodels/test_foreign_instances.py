"""NumPyro's and SciPy's distributions as instances."""

import os
import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from numpyro import distributions as dist
from scipy import stats

import suq_jax as suq

MEANS = np.arange(8.0) * 10
DATA = np.random.default_rng(0).normal(50, 1, 100)
SIZES = {"key": 0, "instances": 8, "stacks": 2, "replications": 4}


def total(key, models):
    values = models["x"].sample(key, (25,))
    assert values.shape == (25,)
    return values.mean() + 0 * models["known"].mean


def on_host(rng, models):
    value = models["x"].sample(rng)
    assert isinstance(value, float)
    assert models["known"].sample(rng, (2, 3)).shape == (2, 3)
    return (value + models["x"].sample(rng, 24).sum()) / 25


def assert_means(result, means):
    table = result.to_frame()
    errors = table["output"] - np.asarray(means)[table["x"].astype(int)]
    assert abs(errors.mean()) < 4 * 0.2 / np.sqrt(8)  # of 8 independent streams at the least
    assert 0.05 < errors.std() < 0.4


@pytest.mark.parametrize(
    "laws",
    [dist.Normal(MEANS, 1.0), [dist.Normal(mean, 1.0) for mean in MEANS], stats.norm(MEANS, scale=1)],
    ids=["batched", "listed", "scipy"],
)
def test_distributions_are_instances_on_their_paths(laws):
    is_scipy = hasattr(laws, "rvs")
    kind = stats.norm if is_scipy else dist.Normal
    submodels = {
        "x": suq.Instances(laws, estimate=kind(35.0, 1.0), kind="posterior"),
        "known": suq.Fixed(kind(2.0, 1.0)),
    }
    with ThreadPoolExecutor(1) as executor:
        assert_means(suq.quantify(suq.host(on_host), submodels, executor=executor, **SIZES), MEANS)
    if not is_scipy:
        assert_means(suq.quantify(total, submodels, **SIZES), MEANS)


@pytest.mark.parametrize("kind", [dist.Normal, stats.norm])
def test_a_function_may_fit_one(kind):
    submodels = {
        "x": suq.Bootstrap(lambda rows: kind(rows.mean(), rows.std()), DATA),
        "known": suq.Fixed(kind(0.0, 1.0)),
    }
    with ThreadPoolExecutor(1) as executor:
        assert_means(suq.quantify(suq.host(on_host), submodels, executor=executor, **SIZES), np.full(8, DATA.mean()))


def test_a_law_built_on_another_is_taken_apart_and_one_that_cannot_be_is_refused():
    laws = suq.Instances(dist.LogNormal(MEANS, 0.5)).draw(0, 8).instances
    assert laws.batch_shape == ()
    assert laws.base_dist.scale.shape == (8,)
    assert suq.Instances(laws).draw(0, 8).instances.loc.shape == (8,)
    with pytest.raises(suq.SuqError, match="list of distributions"):
        suq.Instances(dist.Normal(0.0, 1.0).expand((8,))).draw(0, 8)


def test_scipy_in_a_jax_simulator_is_explained():
    with pytest.raises(suq.SuqError, match="SciPy distribution has no `sample`"):
        suq.simulate(lambda key, models: models["x"].sample(key), {"x": stats.norm()}, key=0, replications=2)


RESUME = """
import sys
import numpy as np
from numpyro import distributions as dist
import suq_jax as suq

submodels = {"x": suq.Instances(dist.Normal(np.arange(8.0), 100.0)), "y": suq.Fixed(dist.Normal(1.0, 2.0))}
simulator = lambda key, models: models["x"].mean * models["y"].variance
result = suq.quantify(simulator, submodels, key=0, stacks=1, replications=2, checkpoint=sys.argv[1])
print(dist.Normal.gather_pytree_data_fields(), result.means().mean(), sep=";")
"""


def test_a_checkpoint_resumes_though_numpyro_lists_the_parameters_in_another_order(tmp_path):
    def run(hash_seed):
        environment = os.environ | {"PYTHONHASHSEED": str(hash_seed)}
        command = [sys.executable, "-c", RESUME, tmp_path]
        return subprocess.run(command, env=environment, capture_output=True, text=True, check=True).stdout.split(";")

    def order(hash_seed):
        command = [sys.executable, "-Sc", "print(*{'loc', 'scale'})"]
        return subprocess.check_output(command, env=os.environ | {"PYTHONHASHSEED": str(hash_seed)})

    (first_order, first), (second_order, second) = (
        run(1),
        run(next(seed for seed in range(2, 99) if order(seed) != order(1))),
    )
    assert first_order != second_order
    assert float(first) == float(second) == 3.5 * 4
