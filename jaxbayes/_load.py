"""Opens a saved fit of any family."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.io._archive import PathLike, open_archive
from jaxbayes.models.changes import _storage as changes
from jaxbayes.models.changes._fit import ChangesFit
from jaxbayes.models.changes._result import FAMILY as CHANGES
from jaxbayes.models.curves import _storage as curves
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._result import FAMILY as CURVES
from jaxbayes.models.curves.dictionary._kernels import Kernel
from jaxbayes.models.deconvolution import _storage as deconvolution
from jaxbayes.models.deconvolution._fit import DeconvolutionFit
from jaxbayes.models.deconvolution._result import FAMILY as DECONVOLUTION
from jaxbayes.models.density_regression import _storage as density
from jaxbayes.models.density_regression._fit import DensityRegressionFit
from jaxbayes.models.density_regression._result import FAMILY as DENSITY
from jaxbayes.models.selection import _storage as selection
from jaxbayes.models.selection._fit import SelectionFit
from jaxbayes.models.selection._result import FAMILY as SELECTION
from jaxbayes.ppl.fit import _storage as models
from jaxbayes.ppl.fit._fit import ModelFit
from jaxbayes.ppl.fit._result import FAMILY as MODEL

_STORAGES = {
    CHANGES: changes,
    CURVES: curves,
    DECONVOLUTION: deconvolution,
    DENSITY: density,
    MODEL: models,
    SELECTION: selection,
}


def load(
    path: PathLike, *, kernels: Sequence[Kernel] = (), model: Callable[..., Any] | None = None
) -> Any:
    """Open what a fit's `save` wrote, as a fit of the same class. It runs no code from the file.

    Args:
        path: The saved fit.
        kernels: Your own kernels, if a curve fit used any. A file holds only their names.
        model: The NumPyro model of a `ModelFit`, which needs it only to predict.
    """
    if not (model is None or callable(model)):
        raise InputError(f"model must be a NumPyro model, which is a function; got {model!r}.")
    if not isinstance(kernels, Sequence) or not all(isinstance(k, Kernel) for k in kernels):
        raise InputError(f"kernels must be a list of jaxbayes.Kernel; got {kernels!r}.")
    with open_archive(path) as archive:
        if not isinstance(family := archive.header.get("family"), str):
            raise ValueError("its header names no family")
        if family not in _STORAGES:
            raise InputError(
                f"{path} holds a fit of the family {family!r:.80}, which this jaxbayes does not "
                "have. Upgrade jaxbayes to open it."
            )
        if model is not None and family != MODEL:
            raise InputError(f"{path} holds a fit of the family {family!r}, which takes no model.")
        _STORAGES[family].check(archive)
        return _unpack(archive.header, archive.read(), kernels, model)


def _unpack(
    header: dict[str, Any],
    arrays: dict[str, np.ndarray],
    kernels: Sequence[Kernel],
    model: Callable[..., Any] | None,
) -> Any:
    families: dict[str, Callable[[], Any]] = {
        CHANGES: lambda: ChangesFit(changes.unpack(header, arrays)),
        CURVES: lambda: CurveFit(curves.unpack(header, arrays, kernels)),
        DECONVOLUTION: lambda: DeconvolutionFit(deconvolution.unpack(header, arrays)),
        DENSITY: lambda: DensityRegressionFit(density.unpack(header, arrays)),
        MODEL: lambda: ModelFit(models.unpack(header, arrays), model, models.command_in(header)),
        SELECTION: lambda: SelectionFit(selection.unpack(header, arrays)),
    }
    return families[header["family"]]()
