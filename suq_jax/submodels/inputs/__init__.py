"""Distributions and arrival processes, and the learners that fit them."""
