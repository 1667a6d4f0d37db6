"""Annealed variational inference for curves (Lee 2018, chapter 3)."""
