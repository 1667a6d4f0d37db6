"""Reversible jump on a long series, one tile of its rows at a time."""
