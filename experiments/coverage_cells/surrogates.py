"""Cells with learned functions: Bayesian networks at their default prior, and surrogates that should be warned of."""

import jax

import suq_jax as suq
from experiments.common import learned_curves as curves
from experiments.coverage_cells.cell import FEW, Cell, study
from suq_jax import submodels as sm

CAPACITY = 3000


def cell(name, sources, submodel, simulator, truth, trials=FEW):
    trial = study(simulator, lambda rng: ({"f": submodel(rng)}, truth), stacks=2, replications=2)
    return Cell(name, sources, "other", trial, trials)


def classifier(rows):
    return cell(
        f"Bayesian classifier, {rows:,} rows",
        "default prior",
        lambda rng: suq.Posterior(sm.MLPClassifier(), curves.noisy_labels(rng, rows), capacity=CAPACITY),
        lambda key, models: curves.of_classifier(key, models)["mean"],
        curves.TRUE_OF_CLASSIFIER["mean"],
    )


def regressor(rows):
    return cell(
        f"Bayesian regressor, {rows:,} rows",
        "default prior",
        lambda rng: suq.Posterior(sm.MLPRegressor(), curves.noisy_curve(rng, rows), capacity=CAPACITY),
        lambda key, models: curves.of_regressor(key, models)["mean"],
        curves.TRUE_OF_REGRESSOR["mean"],
    )


def tree(name, leaf, simulator, truth):
    def submodel(rng):
        from sklearn.tree import DecisionTreeRegressor

        return suq.Bootstrap(sm.Trees(DecisionTreeRegressor(min_samples_leaf=leaf)), curves.noisy_curve(rng, CAPACITY))

    return cell(name, "bootstrap", submodel, simulator, truth)


def excess(key, models):
    return curves.of_regressor(key, models)["excess"]


def beyond_the_data(key, models):
    return models["f"](jax.random.uniform(key, (16,), minval=2, maxval=3)).mean()


CELLS = [
    *(network(rows) for network in (classifier, regressor) for rows in (300, 3000)),
    tree("pruned tree, kinked", 64, excess, curves.TRUE_OF_REGRESSOR["excess"]),
    tree("unpruned tree, kinked", 1, excess, curves.TRUE_OF_REGRESSOR["excess"]),
    tree("tree beyond its data", 64, beyond_the_data, curves.curve(2.5 + curves.GRID / 4).mean()),
]
