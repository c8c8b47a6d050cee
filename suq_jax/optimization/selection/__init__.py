"""Choosing the best of finitely many candidates, with a guarantee."""
