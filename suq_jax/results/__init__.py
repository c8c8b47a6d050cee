"""What every result can do: print, tabulate, plot, report, and be saved and loaded."""
