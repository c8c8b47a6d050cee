"""The tests of a twin as their papers give them."""
