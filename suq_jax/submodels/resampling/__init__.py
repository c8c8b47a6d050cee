"""Submodels whose instances are refits to resampled data."""
