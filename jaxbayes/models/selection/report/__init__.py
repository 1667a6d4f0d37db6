"""A selection's summary and plot."""
