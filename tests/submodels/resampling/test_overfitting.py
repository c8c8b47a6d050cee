import re

import numpy as np
import pytest
from scipy import special
from sklearn import ensemble, neighbors, pipeline, preprocessing, tree

import suq_jax as suq
from suq_jax import submodels as sm

rng = np.random.default_rng(0)
X = rng.uniform(-2, 2, (1500, 1))
CURVE = np.sin(2 * X[:, 0]) + X[:, 0] ** 2 / 2
NOISE = rng.normal(size=len(X))
NOISY = (X, CURVE + 0.5 * NOISE)
LABELS = (X, 1 * (rng.random(len(X)) < special.expit(1.5 * X[:, 0] - 1)))
WIDE = rng.normal(size=(150, 8))
NEAREST = pipeline.make_pipeline(preprocessing.StandardScaler(), neighbors.KNeighborsRegressor(1))


@pytest.mark.parametrize(
    ("learner", "data", "scheme", "setting"),
    [
        (sm.Trees(tree.DecisionTreeRegressor()), NOISY, None, "min_samples_leaf"),
        (sm.Trees(tree.DecisionTreeRegressor()), (X, CURVE + 0.05 * NOISE), None, "min_samples_leaf"),
        (sm.Trees(tree.DecisionTreeRegressor(min_samples_leaf=3)), NOISY, sm.BayesianWeights(), "min_samples_leaf"),
        (sm.Trees(ensemble.RandomForestRegressor(10)), NOISY, None, "min_samples_leaf"),
        (tree.DecisionTreeClassifier(), LABELS, None, "min_samples_leaf"),
        (NEAREST, NOISY, None, "kneighborsregressor__n_neighbors"),
        (sm.MLPRegressor(32, steps=300), (WIDE, WIDE[:, 0] + NOISE[:150]), None, "penalty"),
    ],
)
def test_a_fit_to_noise_is_told_which_setting_to_change(learner, data, scheme, setting):
    with pytest.warns(suq.SuqWarning, match=f"surrogate overfits.*Use `{setting}="):
        suq.Bootstrap(learner, data, scheme=scheme).draw(0, 2)


@pytest.mark.parametrize(
    ("learner", "data"),
    [
        (sm.Trees(tree.DecisionTreeRegressor(min_samples_leaf=64)), NOISY),
        (sm.Trees(tree.DecisionTreeRegressor()), (X, CURVE)),
        (sm.Trees(tree.DecisionTreeClassifier()), (WIDE, WIDE[:, 0] > WIDE[:, 1])),
        (sm.Trees(tree.DecisionTreeClassifier(max_depth=3)), LABELS),
    ],
)
def test_a_smooth_fit_and_an_exact_rule_are_left_alone(learner, data, recwarn):
    suq.Bootstrap(learner, data).draw(0, 2)
    assert not recwarn.list


def test_the_errors_that_it_quotes_are_those_of_the_noise():
    with pytest.warns(suq.SuqWarning) as caught:
        suq.Bootstrap(sm.Trees(tree.DecisionTreeRegressor()), NOISY).draw(0, 2)
    own, others, pruned = map(float, re.findall(r"(?:is|but|to) (\d\.?\d*)", str(caught[0].message)))
    # A leaf of one row repeats that row's noise, and a large one has little left.
    assert (own, others, pruned) == pytest.approx((0, 0.5 * np.sqrt(2), 0.52), rel=4 / np.sqrt(2 * 0.6 * len(X)))
