import random

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import simpy
from jax.random import clone, fold_in, normal, split

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.simulation.randomness.keys import key_use

GAPS = sm.ExponentialDistribution(0.8)
SERVICE = sm.GammaDistribution(2.0, 0.5)


def scanned(key, step):
    (_, total), values = jax.lax.scan(lambda carry, turn: step(*carry, turn), (key, 0.0), jnp.arange(5))
    return total + values.sum()


def advancing(key, total, turn):
    key, own = split(key)
    return (key, total + normal(own)), 0.0


def use(function):
    return key_use(jax.make_jaxpr(function)(jax.random.key(0)))


@pytest.mark.parametrize(
    "function",
    [
        lambda key: SERVICE.sample(key, 9) - GAPS.sample(key, 9),
        lambda key: normal(key) * jax.random.uniform(key, (3,)),
        lambda key: normal(split(key)[0]) + normal(split(key, 3)[0]),
        lambda key: normal(split(key)[1]) + normal(fold_in(key, 1)),
        lambda key: jax.jit(normal)(key) + jax.jit(jnp.sin)(normal(key)),
        lambda key: jax.random.poisson(key, 3.0) + jax.random.poisson(key, 4.0),
        lambda key: jax.vmap(lambda own: normal(own) - normal(own))(split(key, 4)),
        lambda key: jnp.where(normal(key) > 0, normal(key), 0.0),
        lambda key: jax.lax.fori_loop(0, 5, lambda _, total: total + normal(key), 0.0),
        lambda key: jax.lax.while_loop(lambda time: time < 9, lambda time: time + GAPS.sample(key), 0.0),
        lambda key: scanned(key, lambda key, total, turn: ((key, total), normal(split(key)[0]))),
        lambda key: scanned(key, advancing) + scanned(key, advancing),
    ],
)
def test_a_key_that_is_used_twice_is_found(function):
    assert use(function).reuses_key


@pytest.mark.parametrize(
    "function",
    [
        lambda key: SERVICE.sample(split(key)[0], 9) - GAPS.sample(split(key)[1], 9),
        lambda key: normal(key) + normal(split(key)[0]) + normal(fold_in(key, 7)),
        lambda key: normal(key) - normal(clone(key)),
        lambda key: {"one": normal(key), "other": jax.random.uniform(key)},
        lambda key: jnp.where(normal(split(key)[0]) > 0, SERVICE.sample(key), GAPS.sample(key)) ** 2,
        lambda key: jax.lax.cond(normal(split(key)[0]) > 0, normal, jax.random.uniform, key),
        lambda key: scanned(key, advancing),
        lambda key: scanned(key, lambda key, total, turn: ((key, total), normal(fold_in(key, turn)))),
        lambda key: jax.lax.fori_loop(0, 5, lambda turn, total: total + normal(split(key, 5)[turn]), 0.0),
        lambda key: jax.lax.map(normal, split(key, 5)).sum(),
        lambda key: jax.random.poisson(key, 3.0),
        lambda key: jax.random.binomial(key, 30, 0.4),
        lambda key: jax.random.beta(key, 2.0, 3.0),
        lambda key: jax.random.t(key, 3.0),
        lambda key: jax.random.randint(key, (), 0, 9),
        lambda key: jax.random.permutation(key, 9000),
        lambda key: jax.random.multinomial(key, 9, jnp.ones(3) / 3),
        lambda key: 1.0,
    ],
)
def test_correct_use_is_not(function):
    found = use(function)
    assert not found.reuses_key
    assert not found.has_fixed_draw


def seeded_python(key, models):
    random.seed(42)
    return random.expovariate(1)


@pytest.mark.parametrize(
    ("simulator", "message"),
    [
        (lambda key, m: (m["a"].sample(key, 9) - m["b"].sample(key, 9)).max(), "draws twice from one key"),
        (lambda key, m: normal(key) + normal(jax.random.PRNGKey(0)), "a key of its own"),
        (lambda key, m: np.random.default_rng(1).normal(), "ignores `key`"),
        (seeded_python, "ignores `key`"),
    ],
)
def test_a_study_warns(simulator, message):
    with pytest.warns(suq.SuqWarning, match=message):
        suq.simulate(simulator, {"a": GAPS, "b": sm.ExponentialDistribution(1.0)}, key=0, replications=2)


@pytest.mark.parametrize(
    "draw", [GAPS.sample, lambda rng: rng.exponential(), lambda rng: random.seed(rng), np.random.default_rng]
)
def test_a_simpy_model_without_host_is_told_of_it(draw):
    def model(rng, models):
        def process():
            yield env.timeout(draw(rng))

        env = simpy.Environment()
        env.run(env.process(process()))
        return env.now

    with pytest.raises(suq.SuqError, match=r"suq\.host"):
        suq.simulate(model, {}, key=0, replications=2)
