"""Checks of a model against its data, which the families share. Private."""
