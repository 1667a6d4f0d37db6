"""Runs any engine: chunks, cores, progress and convergence checks. Private."""
