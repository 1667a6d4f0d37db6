"""Density regression: a mixture of linear experts, with weights that depend on x."""
