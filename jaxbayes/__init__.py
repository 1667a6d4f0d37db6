"""Bayesian inference in JAX for problems whose size is itself unknown.

The names in `__all__`, here and in `jaxbayes.infer`, are the whole public interface.
"""

import importlib
from typing import TYPE_CHECKING, Any

from jaxbayes._errors import FitWarning, InputError

if TYPE_CHECKING:
    from jaxbayes._load import load
    from jaxbayes.models.curves._api import fit_curve
    from jaxbayes.models.curves._fit import CurveFit
    from jaxbayes.models.curves._kernels import Kernel
    from jaxbayes.models.curves._wavelets import Wavelet
    from jaxbayes.models.deconvolution._api import deconvolve
    from jaxbayes.models.deconvolution._fit import DeconvolutionFit
    from jaxbayes.models.density_regression._api import fit_density_regression
    from jaxbayes.models.density_regression._fit import DensityRegressionFit
    from jaxbayes.models.selection._api import select_variables
    from jaxbayes.models.selection._fit import SelectionFit

__version__ = "0.1.0"
__all__ = [
    "CurveFit",
    "DeconvolutionFit",
    "DensityRegressionFit",
    "FitWarning",
    "InputError",
    "Kernel",
    "SelectionFit",
    "Wavelet",
    "deconvolve",
    "fit_curve",
    "fit_density_regression",
    "load",
    "select_variables",
]

# Imported on first use, so that the command line can answer --help without loading JAX.
_HOMES = {
    "CurveFit": "jaxbayes.models.curves._fit",
    "DeconvolutionFit": "jaxbayes.models.deconvolution._fit",
    "DensityRegressionFit": "jaxbayes.models.density_regression._fit",
    "Kernel": "jaxbayes.models.curves._kernels",
    "SelectionFit": "jaxbayes.models.selection._fit",
    "Wavelet": "jaxbayes.models.curves._wavelets",
    "deconvolve": "jaxbayes.models.deconvolution._api",
    "fit_curve": "jaxbayes.models.curves._api",
    "fit_density_regression": "jaxbayes.models.density_regression._api",
    "load": "jaxbayes._load",
    "select_variables": "jaxbayes.models.selection._api",
}


def __getattr__(name: str) -> Any:
    if name not in _HOMES:
        raise AttributeError(f"module 'jaxbayes' has no attribute {name!r}")
    return getattr(importlib.import_module(_HOMES[name]), name)


def __dir__() -> list[str]:
    return [*__all__, "__version__"]
