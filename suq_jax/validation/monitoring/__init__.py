"""A test of a twin that may be consulted after every epoch."""
