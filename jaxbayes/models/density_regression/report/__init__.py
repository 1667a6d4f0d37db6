"""A density regression's summary and plots."""
