"""The path under which ccc54ce printed these names, which users' imports and warning filters may have copied."""

from suq_jax.core.errors import SuqError, SuqWarning

__all__ = ["SuqError", "SuqWarning"]
