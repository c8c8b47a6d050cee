"""Checks that a simulator's randomness comes from its replication's stream, and is used once."""
