"""Puts chunks of work on threads, devices and processes."""
