"""`python -m experiments.benchmarks [NAME ...] [--quick]`."""

import os
import subprocess
import sys
from pathlib import Path

from experiments.benchmarks.harness import hardware
from experiments.common.catalogue import parse_arguments

if __name__ == "__main__":
    folder = Path(__file__).parent
    names, quick = parse_arguments(folder, "python -m experiments.benchmarks", all_by_default=True)
    print(hardware(), flush=True)
    # A process each and no cache on disk, so that first calls really compile and peaks of memory stay apart.
    environment = os.environ if quick else os.environ | {"JAX_ENABLE_COMPILATION_CACHE": "false"}
    for name in names:
        print(f"\n== {name}", flush=True)
        code = f"from experiments.benchmarks.{name} import main; main({quick})"
        subprocess.run([sys.executable, "-c", code], check=True, env=environment, cwd=folder.parent.parent)
