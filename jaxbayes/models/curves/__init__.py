"""Curves with jumps: a random number of kernel features (Lee 2018, chapter 2)."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
