"""The NumPyro face: blocks of features, and engines that run NumPyro models."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
