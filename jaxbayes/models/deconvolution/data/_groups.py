"""Finds groups of subjects that lie far apart, for which one scale cannot serve."""

import numpy as np

from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution.data._subjects import Subjects

_FEWEST_IN_GROUP, _MOST_SUBJECTS = 10, 20_000
# The prior may add this share to a group's variance.
_HARMLESS_WIDENING = 0.25
# At this many of its own sds from the centre, float32 still places a group to 2% of one.
_FARTHEST_GROUP = 3e5


def separate_groups(subjects: Subjects, rounding: float) -> list[np.ndarray]:
    """The sorted means of each group that gaps wider than itself and the error set apart."""
    means, reach = np.sort(subjects.means), _FEWEST_IN_GROUP - 1
    gaps, padded = np.diff(means), np.pad(means, reach, constant_values=(-np.inf, np.inf))
    nearby = np.minimum(means[:-1] - padded[: len(gaps)], padded[2 * reach + 1 :] - means[1:])
    least = max(4 * np.median(subjects.variances) ** 0.5, 1.5 * rounding)
    cuts = np.flatnonzero(gaps > np.maximum(nearby, least))
    margins = np.r_[np.inf, gaps[cuts], np.inf]
    return [
        group
        for group, below, above in zip(
            np.split(means, cuts + 1), margins[:-1], margins[1:], strict=True
        )
        if len(group) >= _FEWEST_IN_GROUP
        and np.ptp(np.quantile(group, [0.1, 0.9])) < min(below, above) < np.inf
    ]


def groups_needing_own_scale(subjects: Subjects, rounding: float) -> np.ndarray | None:
    """A row of weight, mean and sd for each, if the usual prior would widen any of them.

    That prior expects components about as wide as the whole distribution, in whose units the
    subjects are given. None also if float32 could not hold the groups in the narrowest one's units.
    """
    sample, prior = subjects.at_most(_MOST_SUBJECTS, np.random.default_rng(0)), Prior()
    if len(groups := separate_groups(sample, rounding)) <= 1:
        return None
    weights, means, sds = np.transpose([(len(g) / len(sample), g.mean(), g.std()) for g in groups])
    added = (2 * prior.rate + prior.mean_count * means**2) / (weights * len(subjects))
    needed = (added > _HARMLESS_WIDENING * sds**2).any()
    possible = np.abs(means).max() < _FARTHEST_GROUP * sds.min()
    return np.column_stack([weights, means, sds]) if needed and possible else None
