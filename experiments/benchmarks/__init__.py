"""Speed against peers. Run `python -m experiments.benchmarks` with nothing else running."""
