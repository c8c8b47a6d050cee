"""What every package builds on: errors, keys, pytrees, threads and traced programs."""
