import importlib
import pkgutil

import suq_jax


def test_every_module_imports():
    """Imports are lazy, so a module that a dependency's version breaks would otherwise wait for its first user."""
    names = [module.name for module in pkgutil.walk_packages(suq_jax.__path__, "suq_jax.")]
    assert "suq_jax.submodels.neural.training" in names
    for name in names:
        if not name.endswith("__main__"):
            importlib.import_module(name)
