"""Numerical routines that the learners and their instances share."""
