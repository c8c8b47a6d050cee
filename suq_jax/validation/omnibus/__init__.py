"""The default test of a twin."""
