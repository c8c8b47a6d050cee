"""Whether a fitted law describes its data, and whether the rows are independent. All in NumPy, so nothing compiles."""
