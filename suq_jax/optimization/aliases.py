"""Names that live in another package and are also exported from this one."""

from suq_jax.submodels.bayesian.dirichlet_process import DirichletProcess

__all__ = ["DirichletProcess"]
