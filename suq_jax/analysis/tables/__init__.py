"""Runs as tables: for users, in files, and from other tools."""
