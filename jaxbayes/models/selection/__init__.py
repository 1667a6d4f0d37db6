"""Variable selection in linear regression, with a spike-and-slab prior."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
