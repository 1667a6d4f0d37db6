"""Density regression: a mixture of linear experts, with weights that depend on x."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
