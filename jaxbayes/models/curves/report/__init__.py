"""A curve fit's jumps, summary and plot."""
