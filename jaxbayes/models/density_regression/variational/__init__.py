"""Variational inference for a mixture of experts, and the search over their number."""
