"""Chooses units in which the true values have mean 0 and variance 1, and sizes up the error."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbayes._errors import InputError
from jaxbayes.io._rounding import resolution
from jaxbayes.models.deconvolution.data._input import Measurements
from jaxbayes.models.deconvolution.data._subjects import Subjects

# Beyond this, a value's square would leave float32. So far out, its place does not move the rest.
_FARTHEST = 1e8
_LEAST_SIGNAL_SHARE, _LEAST_FREEDOM, _QUANTILE_SAMPLE = 0.05, 10, 50_000


class Standardised(NamedTuple):
    """A value is origin + scale x its standardised form.

    Attributes:
        subjects: What the methods fit: ties are spread out, and far outliers brought nearer.
        error_sd: In the user's units, as given or as estimated from the replicates.
        rounding: The standardised gap between recorded values, or 0.
    """

    subjects: Subjects
    origin: float
    scale: float
    error_sd: np.ndarray
    estimated: bool
    rounding: float
    warnings: list[str]


def standardise(given: Measurements, error: str, seed: int) -> Standardised:
    """Also estimates the error's sd if it was not given, and checks it if it was."""
    # First to a rough scale, since squares in extreme units leave float64.
    sample = given.y[:: len(given.y) // _QUANTILE_SAMPLE + 1]
    origin = float(np.median(sample))
    unit = float(np.median(np.abs(sample - origin))) or float(np.abs(given.y - origin).max())
    if unit == 0:
        raise InputError("y is constant, so there is no distribution to estimate.")
    y = np.clip((given.y - origin) / unit, -1e100, 1e100)
    if given.sd is None:
        sd, warnings = _pooled_sd(Subjects(y, np.array(1.0), given.counts), error)
    else:
        sd = np.asarray(given.sd / unit)
        warnings = _disagreement(Subjects(y, sd, given.counts))
    subjects, gap = Subjects(y, sd, given.counts), resolution(y)
    if gap > 0:
        subjects = _spread_ties(subjects, gap, np.random.default_rng(seed))

    core = np.clip(subjects.means, *fences(subjects.means))
    centre, total, noise = core.mean(), core.var(), typical(subjects.variances)
    if error == "unknown":
        # Wild replicates belong to this error's tails, and have just been clipped from the means.
        tamed = Subjects(np.clip(y, *fences(y)), np.array(1.0), given.counts)
        noise = typical(tamed.variances) * float(_pooled_sd(tamed, error)[0]) ** 2 or noise
    # With unequal errors, the precise subjects may show a spread that the others would hide.
    weighted = np.average(core, weights=1 / subjects.variances) if noise >= total else None
    if weighted is not None and np.mean((core - weighted) ** 2 / subjects.variances) <= 1:
        warnings.append(
            f"The error's variance is above the data's: its sd is {unit * noise**0.5:.3g}, and "
            f"theirs is {unit * total**0.5:.3g}. The true values may hardly vary, or `error_sd` "
            "may be too large or in other units."
        )
    scale = np.sqrt(max(total - noise, _LEAST_SIGNAL_SHARE * total) or noise)
    y = np.clip((subjects.y - centre) / scale, -_FARTHEST, _FARTHEST)
    return Standardised(
        subjects=Subjects(y, np.asarray(np.minimum(sd / scale, _FARTHEST)), given.counts),
        origin=origin + unit * float(centre),
        scale=unit * float(scale),
        error_sd=np.asarray(unit * sd) if given.sd is None else given.sd,
        estimated=given.sd is None,
        rounding=gap / float(scale),
        warnings=warnings,
    )


def fences(values: np.ndarray) -> tuple[float, float]:
    """The quartiles, widened by three times the gap between them."""
    if len(values) > _QUANTILE_SAMPLE:
        values = values[np.random.default_rng(0).integers(len(values), size=_QUANTILE_SAMPLE)]
    lower, upper = np.quantile(values, [0.25, 0.75])
    reach = 3 * (upper - lower) or np.inf
    return lower - reach, upper + reach


def typical(variances: np.ndarray) -> float:
    """Their mean, which a few useless measurements cannot take over."""
    if np.ptp(variances) == 0:
        return float(variances[0])
    return float(np.minimum(variances, np.quantile(variances, 0.9)).mean())


def _pooled_sd(subjects: Subjects, error: str) -> tuple[np.ndarray, list[str]]:
    """The error's sd from the scatter of replicates, and any warnings about it."""
    freedom, warnings = len(subjects.y) - len(subjects), []
    # From each subject's first value, so that equal replicates give exactly 0.
    offsets = subjects.y - subjects.y[subjects.firsts][subjects.owners]
    squares = subjects.total((offsets - subjects.average(offsets)[subjects.owners]) ** 2)
    worst = np.sort(squares)[-max(int(np.count_nonzero(squares)) // 100, 1) :].sum()
    if squares.sum() == 0:
        warnings.append(
            "Every subject's replicates are identical, so the error is taken to be 0. If they are "
            "copies of one measurement, give `error_sd`."
        )
    elif freedom < _LEAST_FREEDOM:
        warnings.append(
            f"The size of the error rests on only {freedom} repeated values. Give `error_sd`, or "
            "more replicates."
        )
    elif error != "unknown" and np.count_nonzero(squares) > 30 and worst > squares.sum() / 2:
        warnings.append(
            "A few subjects give over half of the scatter between replicates, so the error's sd "
            "is too large for the rest. Check them for mistakes, or try error='unknown'."
        )
    return np.array(np.sqrt(squares.sum() / freedom)), warnings


def _disagreement(subjects: Subjects) -> list[str]:
    """Replicates are a check on a given sd."""
    if not (freedom := len(subjects.y) - len(subjects)):
        return []
    squares = ((subjects.deviations / subjects.row_sds) ** 2).sum()
    ratio, tail = np.sqrt(squares / freedom), special.chdtr(freedom, squares)
    if 1 / 1.5 < ratio < 1.5 or 1e-4 < tail < 1 - 1e-4 or (squares == 0 == subjects.sd.max()):
        return []
    return [
        f"The replicates scatter {ratio:.2g} times as widely as `error_sd` says. Correct it, or "
        "leave it out to have it estimated."
    ]


def _spread_ties(subjects: Subjects, gap: float, rng: np.random.Generator) -> Subjects:
    """Where the error is too small to hide the rounding, each tie would become a spike."""
    exposed = subjects.variances < (gap / subjects.counts / 2) ** 2
    exposed |= np.asarray(subjects.sd).max() == 0
    if not exposed.any():
        return subjects
    # Tied subjects are spaced evenly over their cell, in a random order.
    order = np.lexsort([rng.random(len(subjects)), subjects.means])
    _, firsts, sizes = np.unique(subjects.means[order], return_index=True, return_counts=True)
    offsets = np.empty(len(subjects))
    offsets[order] = (np.arange(len(order)) - firsts.repeat(sizes) + 0.5) / sizes.repeat(
        sizes
    ) - 0.5
    shifts = np.where(exposed, gap * offsets, 0)
    return Subjects(subjects.y + shifts[subjects.owners], subjects.sd, subjects.counts)
