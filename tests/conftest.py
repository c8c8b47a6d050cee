import os
from pathlib import Path

import jax
import jax.monitoring
import pytest

ROOT = Path(__file__).parent.parent
AS_USERS_COMPILE = "SUQ_TEST_OPTIMIZED" in os.environ

if not AS_USERS_COMPILE and jax.__version_info__ < (0, 11) and "fusion_emitters" not in os.getenv("XLA_FLAGS", ""):
    # The older code generator, which later versions lack, takes a third less time.
    os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"


def optimize(wanted):
    """Set, for this process and those that it starts, whether XLA optimizes the programs that it compiles next."""
    skip = not (wanted or AS_USERS_COMPILE)
    jax.config.update("jax_disable_most_optimizations", skip)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = str(int(skip))


@pytest.hookimpl(tryfirst=True)
def pytest_runtest_setup(item):
    """Most tests run a program for far less time than it takes to optimize."""
    optimize(item.get_closest_marker("heavy") is not None)


@pytest.fixture(scope="session")
def shared_data():
    """The folder of real public data sets, which is not part of the project."""
    folder = ROOT.parent / "shared" / "data"
    if not folder.is_dir():
        pytest.skip("the real data sets in ../shared/data are absent")
    return folder


@pytest.fixture
def compilations():
    """A list that gains an entry whenever JAX lowers a program. Clear it after a warm-up call."""
    seen = []

    def record(event, duration, **details):
        if event == "/jax/core/compile/jaxpr_to_mlir_module_duration":
            seen.append(details.get("fun_name"))

    jax.monitoring.register_event_duration_secs_listener(record)
    yield seen
    jax.monitoring.unregister_event_duration_listener(record)
