# ruff: noqa: NPY002
import random
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import scipy.stats

import suq_jax as suq


def simulate(function, replications=40, **options):
    return suq.simulate(suq.host(function), {}, **{"key": 0, "replications": replications} | options)


@pytest.fixture
def here():
    with ThreadPoolExecutor(1) as executor:
        yield executor


def test_global_generators_follow_the_key_in_processes_and_leave_rng_as_it_was(here):
    def model(rng, models):
        return {"python": random.random(), "numpy": np.random.random(), "rng": rng.random()}

    draws = simulate(model, 400)
    again = simulate(model, 400, batch_size=150)
    for name, values in draws.items():
        np.testing.assert_array_equal(values, again[name])
        assert scipy.stats.kstest(values, "uniform").pvalue > 1e-4
    assert abs(np.corrcoef(list(draws.values())) - np.eye(3)).max() < 4 / np.sqrt(400)
    assert not np.isin(simulate(model, key=1)["python"], draws["python"]).any()
    np.testing.assert_array_equal(draws["rng"], simulate(lambda rng, models: rng.random(), 400, executor=here))
    with pytest.warns(suq.SuqWarning, match="does not decide 'python', 'numpy'.*threads"):
        simulate(model, 400, executor=here)


@pytest.mark.parametrize("in_processes", [False, True])
@pytest.mark.parametrize(
    ("model", "message"),
    [
        (lambda rng, m: random.seed(42) or random.expovariate(1), "same seed in every replication"),
        (lambda rng, m: np.random.seed(42) or np.random.poisson(3), "same seed in every replication"),
        (lambda rng, m: random.seed(42) or sum(random.random() for _ in range(rng.integers(1, 2000))), "same seed"),
        (lambda rng, m: np.random.default_rng(42).normal(), "a seed of its own"),
        (lambda rng, m: np.random.seed(42) or np.random.rand(312).mean(), "same seed in every replication"),
        (lambda rng, m: np.random.Generator(np.random.SFC64(1)).normal(), "a seed of its own"),
        (lambda rng, m: rng.normal() + np.random.default_rng(42).normal(), "a seed of its own"),
        (lambda rng, m: rng.normal() + random.Random(42).random(), "a seed of its own"),
        (lambda rng, m: random.Random(42).random(), "a seed of its own"),
        (lambda rng, m: scipy.stats.norm.rvs(random_state=1), "a seed of its own"),
        (lambda rng, m: rng.normal() + np.random.default_rng().normal(), "does not decide the output"),
        (lambda rng, m: random.SystemRandom().random() < 0.5, "does not decide the output"),
        (lambda rng, m, shared=np.random.default_rng(42): shared.normal(), "does not decide the output"),  # noqa: B008
    ],
)
def test_randomness_that_is_not_the_streams_is_a_warning(model, message, in_processes, here):
    with pytest.warns(suq.SuqWarning, match=message):
        simulate(model, executor=None if in_processes else here)


@pytest.mark.parametrize("in_processes", [False, True])
@pytest.mark.parametrize(
    "model",
    [
        lambda rng, m: 2.5,
        lambda rng, m: scipy.stats.norm(1, 2).cdf(0.3),
        lambda rng, m, seed=None: 2.5 if seed is None else random.seed(seed),
        lambda rng, m: scipy.stats.gamma(2).rvs(random_state=rng),
        lambda rng, m: np.random.RandomState(rng.integers(2**32)).rand() < 1e-9,
        lambda rng, m: np.random.Generator(rng.bit_generator.jumped()).normal(),
        lambda rng, m: rng.poisson(0.5),
        lambda rng, m: rng.random() < 1e-9,
        lambda rng, m: np.random.default_rng(rng.spawn(1)[0]).random() < 1e-9,
        lambda rng, m: random.seed(int(rng.integers(2**63))) or random.random(),
        lambda rng, m: random.seed(42) or rng.random(),
    ],
)
def test_correct_use_is_quiet(model, in_processes, here):
    assert simulate(model, executor=None if in_processes else here).shape == (40,)


def test_a_fixed_seed_shows_with_one_replication_of_each_configuration(here):
    model = suq.host(lambda rng, m: random.seed(42) or m["scale"] * random.random())
    submodels = {"scale": suq.Instances(np.arange(1.0, 9))}
    with pytest.warns(suq.SuqWarning) as issued:
        result = suq.quantify(model, submodels, key=0, stacks=2, replications=1, executor=here)
    assert any("same seed" in message for message in result.warnings), issued


def test_a_model_that_seldom_draws_from_a_global_generator_is_reproducible_too():
    def model(rng, models):
        return random.random() if rng.random() < 0.02 else 0.0

    draws = simulate(model, 1000)
    assert draws.any()
    np.testing.assert_array_equal(draws, simulate(model, 1000, batch_size=1000))


@pytest.mark.parametrize("common_numbers", [{}, {"common_numbers": False}])
@pytest.mark.parametrize(
    ("draw", "warnings"),
    [
        (lambda rng: rng.normal(), 0),
        (lambda rng: random.gauss(0, 1), 0),
        (lambda rng: np.random.default_rng(rng.integers(2**63)).normal(), 0),
        (lambda rng: random.seed(42) or random.gauss(0, 1), 1),
        (lambda rng: rng.normal() + np.random.default_rng(42).normal(), 1),
        (lambda rng: np.random.default_rng().normal(), 1),
    ],
)
def test_a_study_says_it_once_whether_or_not_streams_are_shared(draw, warnings, common_numbers, recwarn):
    model = suq.host(lambda rng, m: m["mean"] + draw(rng))
    submodels = {"mean": suq.Instances(np.arange(8.0))}
    result = suq.quantify(model, submodels, key=0, stacks=2, replications=8, **common_numbers)
    assert len(recwarn) == len(result.warnings) == warnings
