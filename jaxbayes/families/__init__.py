"""The four families as NumPyro models, pure log-densities and pure engines."""

import jaxbayes.io._libraries  # noqa: F401  (It must come first. See io/_imports.py.)
from jaxbayes.families._curve import curve
from jaxbayes.families._deconvolution import deconvolution
from jaxbayes.families._density_regression import density_regression
from jaxbayes.families._selection import selection

__all__ = ["curve", "deconvolution", "density_regression", "selection"]
