"""Ways to draw from a posterior, and checks that the draws represent it."""
