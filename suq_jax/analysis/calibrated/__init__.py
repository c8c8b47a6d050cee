"""The default interval."""
