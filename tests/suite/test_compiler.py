import os
import subprocess
import sys

import jax

STUDY = "import jax, suq_jax; suq_jax.simulate(lambda key, models: jax.random.normal(key), {}, key=0, replications=8)"
SHORTCUTS = {
    "xla_backend_optimization_level: 0",
    "xla_llvm_disable_expensive_passes: true",
    "xla_cpu_use_fusion_emitters: false",
}


def test_xla_gets_the_options_that_this_run_is_meant_to_test(request, tmp_path):
    optimized = "SUQ_TEST_OPTIMIZED" in os.environ or request.config.option.markexpr == "production"
    assert jax.config.read("jax_disable_most_optimizations") != optimized

    # XLA reads its flags once, so only a new process can be made to write down each program's options.
    dumping = {"XLA_FLAGS": f"{os.getenv('XLA_FLAGS', '')} --xla_dump_to={tmp_path}"}
    environment = os.environ | dumping | {"JAX_ENABLE_COMPILATION_CACHE": "false", "JAX_PLATFORMS": "cpu"}
    subprocess.run([sys.executable, "-c", STUDY], env=environment, check=True)
    options = {line for path in tmp_path.glob("*.debug_options") for line in path.read_text().splitlines()}
    assert ("xla_backend_optimization_level: 1" in options) == optimized  # The runner's own choice.
    assert options.isdisjoint(SHORTCUTS) == optimized
