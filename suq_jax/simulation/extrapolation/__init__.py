"""How often a simulator calls its surrogates outside their training data, from a small sample of its runs."""
