"""Structured variational inference, with the discrete sites held as SMC particles."""
