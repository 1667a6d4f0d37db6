"""The deconvoluting kernel estimator, with the two-stage plug-in bandwidth.

The kernel's Fourier transform is (1 - t^2)^3. Subjects with unequal errors are weighted as by
Delaigle and Meister (2008), and the bandwidth is that of Delaigle and Gijbels (2002).
"""

import numpy as np

from jaxbayes._errors import InputError, warn
from jaxbayes.models.deconvolution._density import Tabulated
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Inferred, Settings
from jaxbayes.models.deconvolution.data._input import MIN_SUBJECTS
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.data._subjects import Subjects
from jaxbayes.runtime._plans import on_host

_SECOND_MOMENT = 6
_FARTHEST, _MARGIN, _BLOCK_VALUES, _MOST_PAIRS = 50, 4, 2**20, 50_000


@on_host
def fit_kernel(data: Standardised, settings: Settings, progress: bool | None) -> Inferred:
    """The estimate on a grid, cut off at 0 and renormalised."""
    sds = np.sqrt(data.subjects.variances)
    if sds.min() > _FARTHEST:
        raise InputError(
            "The error's variance is so far above the data's that method='kernel' has no estimate. "
            "`error_sd` may be too large or in other units."
        )
    near = np.abs(data.subjects.means) < np.maximum(_FARTHEST, 5 * sds)
    if not near.all():
        warn(
            f"The kernel estimate leaves out {(~near).sum()} subjects that lie over {_FARTHEST} "
            "standard deviations from the rest. The other methods keep them."
        )
    subjects = data.subjects.take(np.flatnonzero(near))
    # Out where imprecise values lie, the estimate has only ripples, which would count as mass.
    precise = subjects.means[sds[near] <= 2 * max(np.sort(sds[near])[:MIN_SUBJECTS].max(), 1)]
    lower, upper = precise.min() - _MARGIN, precise.max() + _MARGIN
    # The estimate repeats itself with period 2 pi / step, which must be well beyond the data.
    step, narrowest = np.pi / max(upper - lower, 30), len(subjects) ** -0.2 / 12
    t = np.arange(step / 2, 1 / narrowest, step)
    transform, information = _deconvolved_transform(subjects, settings.error, t)
    bandwidth = plug_in_bandwidth(t, transform, information, narrowest)

    used = t * bandwidth < 1
    t, terms = t[used], transform[used] * _kernel_transform(t[used] * bandwidth)
    grid = np.linspace(lower, upper, int(np.clip(10 * (upper - lower) / bandwidth, 1000, 8000)))
    values = np.maximum((np.exp(-1j * grid[:, None] * t) @ terms).real, 0)
    values[[0, -1]] = 0
    density = Tabulated(grid, values / np.trapezoid(values, grid))
    return Inferred(density, _noise(settings.error), {"bandwidth": bandwidth * data.scale}, [])


def plug_in_bandwidth(
    t: np.ndarray, transform: np.ndarray, information: np.ndarray, narrowest: float
) -> float:
    """`information` is the sum over subjects of their errors' squared transforms."""
    candidates = np.geomspace(narrowest, 5, 400)
    squares = _kernel_transform(candidates[:, None] * t) ** 2 * (t[1] - t[0]) / np.pi
    # Integrals of squared derivatives: the fourth's as if normal, then each gives the one before.
    roughness = 105 / (32 * np.sqrt(np.pi))
    for order in 3, 2:
        noise = squares @ (t ** (2 * order) / information)
        pilot = np.argmin(np.abs(np.log(noise / (_SECOND_MOMENT * candidates**2 * roughness))))
        roughness = squares[pilot] @ (t ** (2 * order) * np.abs(transform) ** 2)
    errors = squares @ (1 / information) + (_SECOND_MOMENT * candidates**2) ** 2 * roughness / 4
    return float(candidates[np.argmin(errors)])


def _kernel_transform(t: np.ndarray) -> np.ndarray:
    """The kernel's Fourier transform."""
    return np.maximum(1 - t * t, 0) ** 3


def _deconvolved_transform(
    subjects: Subjects, error: str, t: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The true values' estimated transform at t, and the information there."""
    total, information = np.zeros(len(t), complex), np.full(len(t), 1e-100)
    sizes = np.unique(subjects.counts).tolist() if error == "unknown" else []
    of_size = {size: _from_pairs(subjects, t / size) ** size for size in sizes}
    for block in subjects.blocks(_BLOCK_VALUES // len(t) + 1):
        if error == "unknown":
            errors = np.array([of_size[size] for size in block.counts])
        elif error == "laplace":
            # A row's error reaches its subject's mean in proportion to its precision.
            parts = block.variances[block.owners] / block.row_sds
            errors = np.exp(-block.total(np.log1p((parts[:, None] * t) ** 2 / 2)))
        else:
            errors = np.exp(-block.variances[:, None] * t**2 / 2)
        total += (errors * np.exp(1j * block.means[:, None] * t)).sum(0)
        information += (errors**2).sum(0)
    return total / information, information


def _from_pairs(subjects: Subjects, t: np.ndarray) -> np.ndarray:
    """The transform of a symmetric error, from the differences between replicates."""
    gaps, y, owners = np.empty(0), subjects.y, subjects.owners
    for apart in range(1, subjects.counts.max()):
        if len(gaps) < _MOST_PAIRS:
            gaps = np.r_[gaps, (y[apart:] - y[:-apart])[owners[apart:] == owners[:-apart]]]
    cosines = np.array([np.cos(each * gaps[:_MOST_PAIRS]).mean() for each in t])
    # Once it has sunk into its own noise it says nothing, so no frequency beyond is used.
    trusted = np.minimum.accumulate(cosines) > min(len(gaps), _MOST_PAIRS) ** -0.5 / 2
    return np.sqrt(np.abs(cosines)) * trusted


def _noise(error: str) -> Noise:
    """The transform gives no density, so an unknown error counts as normal in the other results."""
    return Noise("gaussian" if error == "unknown" else error)
