"""Which Bayesian model stands for which learner."""

from collections.abc import Callable

from suq_jax.core.errors import SuqError
from suq_jax.submodels.bayesian.model import BayesianModel
from suq_jax.submodels.bayesian.models.arrivals import Arrivals
from suq_jax.submodels.bayesian.models.by_family import FAMILY_MODELS
from suq_jax.submodels.bayesian.models.conditional import ConditionalModel
from suq_jax.submodels.bayesian.models.copula import Copula
from suq_jax.submodels.bayesian.models.counts import CategoricalModel
from suq_jax.submodels.bayesian.models.empirical import DirichletWeights
from suq_jax.submodels.bayesian.models.logistic import LogisticRegression
from suq_jax.submodels.bayesian.models.regression import LinearRegression, PolynomialRegression
from suq_jax.submodels.inputs.arrivals import PoissonArrivals
from suq_jax.submodels.inputs.conditional import Conditional
from suq_jax.submodels.inputs.copula import GaussianCopula
from suq_jax.submodels.inputs.count_families import Categorical
from suq_jax.submodels.inputs.empirical import Empirical
from suq_jax.submodels.predictors.logistic import Logistic
from suq_jax.submodels.predictors.regression import Linear, Polynomial

COUNTERPARTS: dict[type, Callable[..., BayesianModel]] = {
    **FAMILY_MODELS,
    Categorical: CategoricalModel,
    Empirical: DirichletWeights,
    PoissonArrivals: Arrivals,
    GaussianCopula: Copula,
    Conditional: ConditionalModel,
    Linear: LinearRegression,
    Polynomial: PolynomialRegression,
    Logistic: LogisticRegression,
}


def counterpart(learner: object) -> BayesianModel:
    if type(learner) not in COUNTERPARTS:
        raise SuqError(
            f"{type(learner).__name__} has no Bayesian counterpart. Give a NumPyro function `model(data)`, or "
            "use `Bootstrap(learner, data, scheme=BayesianWeights())`, which is a posterior without a model."
        )
    return COUNTERPARTS[type(learner)](learner)
