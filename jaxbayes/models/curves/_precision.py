"""How fine a series' detail is, and whether float32 can resolve it."""

import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import jax
import numpy as np

from jaxbayes.models.curves._data import Scaling, Series, choose_scaling
from jaxbayes.models.curves._prior import SMALLEST_SIGMA, SMALLEST_WIDTH, Resolution

FLOAT32 = Resolution(SMALLEST_SIGMA, SMALLEST_WIDTH)
FLOAT64 = Resolution(sigma=1e-12, width=1e-15)
# Detail must be this many times the resolution to come out undistorted.
MARGIN = 3


def resolution_for(series: Series, scaling: Scaling) -> Resolution | None:
    """As fine as the series needs, or None if that of float32 will do."""
    detail = finest_detail(series, scaling)
    # No finer than needed, since data without noise take more features the lower sigma may go.
    needed = (
        coarse if finest > MARGIN * coarse else max(finest / (10 * MARGIN), fine)
        for finest, coarse, fine in zip(detail, FLOAT32, FLOAT64, strict=True)
    )
    return None if (resolution := Resolution(*needed)) == FLOAT32 else resolution


def needs_float64(series: Series, noise: str) -> bool:
    """Whether its noise or its gaps in x are too fine for float32."""
    return resolution_for(series, choose_scaling(series, noise)) is not None


def arithmetic(float64: bool) -> AbstractContextManager[Any]:
    """A context of 64-bit arithmetic if it is called for, and else of the user's own setting."""
    return jax.enable_x64() if float64 else nullcontext()


def finest_detail(series: Series, scaling: Scaling) -> Resolution:
    """The noise, and the gap in x where rows crowd most. Infinite where there is no such thing."""
    noise = _local_noise(series.y) if series.noise_sd is None else series.noise_sd.min()
    distinct = np.unique(series.x)
    # A few near ties do no harm, so this is over a fair share of the rows.
    run = max(len(distinct) // 20, 8)
    gap = np.min(distinct[run:] - distinct[:-run], initial=np.inf) / run
    return Resolution(noise / scaling.y_scale if scaling.y_scale else np.inf, gap / scaling.x_scale)


def _local_noise(y: np.ndarray) -> float:
    """From differences, which no jump or peak disturbs. Without noise, a tenth of a usual step."""
    steps = np.diff(y)
    stored = np.float32 if np.abs(y).max() < 1e38 and (y == y.astype(np.float32)).all() else float
    # A curve that was computed without noise has errors of many times its last digit.
    spread = np.quantile(np.abs(y - np.quantile(y, 0.5, method="lower")), 0.25)
    rounding = max(2 * np.finfo(stored).eps * np.median(np.abs(y)), 1e-10 * spread)
    moves = np.abs(steps[np.abs(steps) > rounding])
    if 0 < len(moves) < len(steps) / 2:
        return float(np.quantile(moves, 0.5, method="lower") / 10)
    for order in 2, 4:
        differences = np.diff(y, order)
        # Those of noise mostly alternate in sign, and those of a smooth curve do not.
        if 2 * np.count_nonzero(np.diff(np.sign(differences))) > len(differences):
            sd = np.median(np.abs(differences)) / (0.6745 * math.comb(2 * order, order) ** 0.5)
            return float(sd) if sd > rounding else np.inf
    return np.inf
