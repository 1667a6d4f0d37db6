"""Checks of the fitted model against the measurements."""
