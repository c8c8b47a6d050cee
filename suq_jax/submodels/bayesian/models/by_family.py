"""Which model stands for which family of one variable."""

from suq_jax.core.errors import SuqError
from suq_jax.submodels.bayesian.models import counts
from suq_jax.submodels.bayesian.models import families as models
from suq_jax.submodels.inputs import bounded_families, count_families, families

FAMILY_MODELS: dict[type, type[models.FamilyModel]] = {
    families.Exponential: models.ExponentialModel,
    families.Gamma: models.GammaModel,
    families.Weibull: models.WeibullModel,
    families.Normal: models.NormalModel,
    families.LogNormal: models.LogNormalModel,
    bounded_families.Beta: models.BetaModel,
    count_families.Poisson: counts.PoissonModel,
    count_families.NegativeBinomial: counts.NegativeBinomialModel,
    count_families.Bernoulli: counts.BernoulliModel,
}


def model_of(family: object, *, any_kind: bool = False) -> models.FamilyModel:
    """The model of `family`. Unless `any_kind`, it must be one that takes censored values and covariates."""
    kind = families.BaseFamily if any_kind else families.Family
    if not isinstance(family, kind) or type(family) not in FAMILY_MODELS:
        names = ", ".join(f"{known.__name__}()" for known in FAMILY_MODELS if issubclass(known, kind))
        raise SuqError(f"A family with a posterior is needed here, one of {names}, not {family!r}.")
    return FAMILY_MODELS[type(family)](family)
