"""Learners of a response from features, and users' own functions and estimators."""
