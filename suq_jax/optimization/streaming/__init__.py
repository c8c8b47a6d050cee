"""Estimating and optimising while input data stream in."""
