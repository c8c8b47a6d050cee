"""Reproductions of the papers, calibration studies and benchmarks. Run `python -m experiments`."""
