"""Opens a saved fit of any family."""

from collections.abc import Sequence

from jaxbayes._errors import InputError
from jaxbayes.io._archive import PathLike, damaged, read_archive
from jaxbayes.models.curves import _storage
from jaxbayes.models.curves._fit import CurveFit
from jaxbayes.models.curves._kernels import Kernel


def load(path: PathLike, *, kernels: Sequence[Kernel] = ()) -> CurveFit:
    """Open what a fit's `save` wrote. Loading runs no code from the file.

    Args:
        path: The saved fit.
        kernels: Your own kernels, if the fit used any. A file holds only their names.
    """
    if not isinstance(kernels, Sequence) or not all(isinstance(k, Kernel) for k in kernels):
        raise InputError(f"kernels must be a list of jaxbayes.Kernel; got {kernels!r}.")
    header, arrays = read_archive(path)
    if header.get("family") != _storage.FAMILY:
        raise InputError(
            f"{path} holds a fit of the family {header.get('family')!r}, which this jaxbayes "
            "does not have. Upgrade jaxbayes to open it."
        )
    try:
        return CurveFit(_storage.unpack(header, arrays, kernels))
    except InputError:
        raise
    except (KeyError, TypeError, ValueError) as error:
        raise damaged(path, error) from error
