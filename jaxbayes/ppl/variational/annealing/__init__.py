"""Simulated annealing over births, deaths and replacements (Lee, chapter 3)."""
