"""Submodels whose instances are draws from a posterior distribution."""
