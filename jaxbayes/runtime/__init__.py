"""Runs any engine: chunks, devices, processes, checkpoints and convergence checks. Private."""
