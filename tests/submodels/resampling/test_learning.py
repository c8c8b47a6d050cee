import jax
import numpy as np
import pytest
from sklearn import linear_model, tree

import suq_jax as suq
from suq_jax import submodels as sm
from suq_jax.core.pytree import take

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (2000, 1))
DATA = (X, np.sin(X[:, 0]) + rng.normal(size=len(X)))


def test_only_a_learner_of_fixed_form_is_taken_to_improve_as_one_over_its_data():
    assert suq.Bootstrap(linear_model.Ridge(), DATA).draw(0, 2).learning is None
    assert suq.Bootstrap(tree.DecisionTreeRegressor(max_depth=2), DATA).draw(0, 2).learning[2] == 1


def test_the_noise_of_short_training_is_that_between_estimates_with_other_keys():
    learner = sm.MLPRegressor(8, steps=50, batch_size=8, polish=False, retrains=16)
    draws = suq.Bootstrap(learner, DATA).draw(0, 64)
    fits = jax.jit(jax.vmap(lambda key: learner.fit(key, DATA, np.ones(len(X)))))(
        jax.random.split(jax.random.key(1), 64)
    )
    retrained, resampled = (
        np.var([take(each, index)(X) for index in range(64)], axis=0).mean()
        for each in (jax.device_get(fits), draws.instances)
    )
    assert len(draws.instances.noise) == 64
    # 400 rows are seen in training, so it is most of the variance.
    assert min(retrained / resampled, 1) == pytest.approx(draws.learning[2], rel=3 * np.sqrt(1 / 16))
    assert draws.learning[2] > 0.4
