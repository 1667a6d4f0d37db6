"""Checks of a series before its fit, and of the model against it afterwards."""
