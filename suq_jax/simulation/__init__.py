"""Designs and the batched runner."""
