"""The distribution behind noisy measurements, after Chang (2018)."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
