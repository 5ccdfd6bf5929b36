"""Banks: the ways to correlate with a dictionary, threshold, and synthesise again."""
