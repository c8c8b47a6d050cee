"""The models of the coverage suite."""
