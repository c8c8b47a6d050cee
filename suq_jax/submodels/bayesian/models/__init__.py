"""The Bayesian counterparts of the built-in learners."""
