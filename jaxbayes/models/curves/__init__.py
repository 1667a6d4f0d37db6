"""Curves with jumps: a random number of kernel features (Lee 2018, chapter 2)."""
