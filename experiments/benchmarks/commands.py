"""Each command from start to finish in a new process, with and without its compilation cache."""

import os
import subprocess
import sys
import tempfile

from experiments.benchmarks.harness import measure
from experiments.common.call_logs import BANK, BANK_DATES, BANK_FOLDER, as_flags


def main(quick: bool) -> None:
    commands = {"suq --help": ["--help"], "suq demo": ["demo"]}
    log = BANK_FOLDER / "bank_calls_january.tsv"
    if log.exists():
        bank = ["contact-center", str(log), *as_flags(BANK), "--date-format", BANK_DATES]
        commands["suq contact-center --check, bank log"] = [*bank, "--check"]
        commands["suq contact-center, bank log"] = bank
    else:
        print(f"The bank's log is not in {BANK_FOLDER}.")
    for label, arguments in commands.items():
        if not quick or {"--help", "--check"} & set(arguments):
            time_command(label, arguments, repeats=0 if quick else 1)


def time_command(label: str, arguments: list[str], repeats: int) -> None:
    with tempfile.TemporaryDirectory() as cache:
        settings = {"JAX_COMPILATION_CACHE_DIR": cache, "JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": "0.1"}
        settings["JAX_ENABLE_COMPILATION_CACHE"] = "true"
        command = [sys.executable, "-m", "suq_jax.cli", *arguments]
        timing = measure(
            lambda: subprocess.run(command, env=os.environ | settings, check=True, stdout=subprocess.DEVNULL),
            repeats=repeats,
        )
    print(f"{label}: {timing.first:.2f} s with an empty cache, {timing.warm:.2f} s the second time", flush=True)
