"""The measurements, from the user's columns to padded arrays."""
