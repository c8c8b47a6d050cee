"""The omnibus test, allowing for uncertain submodels and for dependence between epochs."""
