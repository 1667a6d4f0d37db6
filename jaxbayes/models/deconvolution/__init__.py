"""The distribution behind noisy measurements, after Chang (2018)."""

import jaxbayes.infer  # noqa: F401  (It must come first. See io/_imports.py.)
