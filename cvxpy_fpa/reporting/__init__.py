"""What the user reads: the analysis, the log, plots and comparisons."""
