"""Saves a fit as it runs, and resumes it."""
