"""Minimising a risk over decisions, for a fixed batch of data."""
