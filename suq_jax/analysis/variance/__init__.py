"""Ways to divide the variance between configurations among its sources."""
