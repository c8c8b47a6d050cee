"""From users' arrays and tables to one checked record of epochs."""
