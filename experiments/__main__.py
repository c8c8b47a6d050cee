"""`python -m experiments NAME [--quick]`."""

import importlib
from pathlib import Path

from experiments.common.catalogue import parse_arguments

if __name__ == "__main__":
    names, quick = parse_arguments(Path(__file__).parent, "python -m experiments", all_by_default=False)
    for name in names:
        importlib.import_module(f"experiments.{name}").main(quick)
