"""The four families as NumPyro models, pure log-densities and pure engines."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
