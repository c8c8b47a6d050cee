"""Bayesian neural networks, and the ways to draw from their posteriors."""
