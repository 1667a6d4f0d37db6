"""Tells which rows have errors so large that they say next to nothing of the distribution."""

import numpy as np

from jaxbayes.models.deconvolution.data._input import MIN_SUBJECTS, Measurements

# An error of this many times the true values' sd leaves a row 1% of an exact one's information.
IMPRECISE = 10
_NEGLIGIBLE_SHARE, _OUTLIER_SDS = 0.02, 5
_MOST_STEPS, _STEEPEST_FALL = 200, 30


def centre_and_spread(given: Measurements) -> tuple[float, float]:
    """Roughly, of the most precise measurements, however large the others' errors are.

    The spread is infinite if the errors are too much alike for any row to be imprecise.

    This is Fisher scoring for the normal random-effects model, with residuals clipped against
    outliers. It starts from above, since exact values that tie give a false optimum at 0.
    """
    y, sd = given.y, given.sd
    if sd is None or not sd.ndim:
        return 0.0, np.inf
    best = np.minimum.reduceat(sd, np.cumsum(given.counts) - given.counts)
    # With this floor on the spread, enough subjects for a fit always count as precise.
    floor = np.partition(best, MIN_SUBJECTS - 1)[MIN_SUBJECTS - 1]
    centre = np.median(y[sd <= floor])
    spread = np.hypot(np.quantile(np.abs(y - centre), 0.9), floor)
    if sd.max() / IMPRECISE <= floor or spread == 0:
        return 0.0, np.inf
    for _ in range(_MOST_STEPS):
        totals = np.hypot(sd, spread)
        shares = spread / totals
        z, weights = np.clip((y - centre) / totals, -_OUTLIER_SDS, _OUTLIER_SDS), shares**2
        centre += spread * (shares @ z) / weights.sum()
        ratio = weights @ (z**2 - 1 + weights) / (weights @ weights)
        before, spread = spread, np.hypot(spread * max(ratio, _STEEPEST_FALL**-2) ** 0.5, floor)
        if abs(spread / before - 1) < 0.02 or spread < 1e-300:
            break
    return float(centre), float(spread)


def explained_by_error(given: Measurements) -> np.ndarray:
    """A mask of the imprecise rows whose distance from the rest their error accounts for."""
    return _imprecise(given, *centre_and_spread(given))


def informative(given: Measurements) -> tuple[Measurements, float]:
    """The measurements without those that add nothing, and the sd above which one is imprecise.

    Such rows would not change the posterior, but they would mislead each method's starts and
    grids, and slow the methods that keep a true value for each subject.
    """
    centre, spread = centre_and_spread(given)
    if len(rows := np.flatnonzero(_imprecise(given, centre, spread))):
        assert given.sd is not None
        information = (spread / np.hypot(given.sd, spread)) ** 2
        rows = rows[np.argsort(information[rows])]
        negligible = information[rows].cumsum() < _NEGLIGIBLE_SHARE * information.sum()
        given = given.without(rows[negligible])
    return given, IMPRECISE * spread


def _imprecise(given: Measurements, centre: float, spread: float) -> np.ndarray:
    if given.sd is None or spread == np.inf:
        return np.zeros(len(given.y), bool)
    return (given.sd / IMPRECISE > spread) & (np.abs(given.y - centre) / _OUTLIER_SDS < given.sd)
