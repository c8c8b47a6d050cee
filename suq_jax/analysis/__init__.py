"""Intervals, attribution, bias and planning, from arrays of outputs."""
