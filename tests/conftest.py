import os
from pathlib import Path

import jax
import jax.monitoring
import pytest

from tests.suite.selections import PRODUCTION, SLOW, SMOKE, is_within

ROOT = Path(__file__).parent.parent

if "SUQ_TEST_OPTIMIZED" not in os.environ:
    # Most tests run a program for far less time than it takes to optimize. The variable reaches their subprocesses.
    jax.config.update("jax_disable_most_optimizations", True)
    os.environ["JAX_DISABLE_MOST_OPTIMIZATIONS"] = "1"
    if jax.__version_info__ < (0, 11) and "fusion_emitters" not in os.getenv("XLA_FLAGS", ""):
        # The older code generator, which later versions lack, takes a third less time.
        os.environ["XLA_FLAGS"] = f"--xla_cpu_use_fusion_emitters=false {os.getenv('XLA_FLAGS', '')}"


@pytest.hookimpl(tryfirst=True)  # Before `-m` selects.
def pytest_collection_modifyitems(items):
    smoke = [entry for entries in SMOKE.values() for entry in entries]
    for item in items:
        if is_within(item.nodeid, PRODUCTION):
            item.add_marker("production")
        if is_within(item.nodeid, smoke):
            item.add_marker("smoke")
    items.sort(key=lambda item: [not is_within(item.nodeid, [entry]) for entry in SLOW])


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
