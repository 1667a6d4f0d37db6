"""Where the default's restarts begin. A start is a row of weight, mean and sd for each component.

These take NumPy arrays from the fit, and traced ones from the pure engine.
"""

from collections.abc import Sized
from typing import Any

import numpy as np
from jaxtyping import Float

from jaxbayes.models.deconvolution.data._standardise import fences
from jaxbayes.models.deconvolution.quadrature._newton import Factors, Position

Start = Float[Any, "k 3"]


def first_starts(means: Float[Any, " subjects"], sample: Float[Any, " some"]) -> list[Start]:
    """Mixtures of one to five components, from the subjects' means and a sample of those."""
    xp = means.__array_namespace__()
    lower, upper = fences(means)
    far = (means < lower) | (means > upper)
    count = xp.maximum(far.sum(), 1)
    centre = xp.where(far, means, 0).sum() / count
    variance = (xp.where(far, means - centre, 0) ** 2).sum() / count
    of_outliers = xp.asarray([count / len(means), centre, xp.sqrt(variance + centre**2 / 10 + 1)])
    broad = xp.where(far.any(), of_outliers, xp.asarray([0.1, 0, 2]))
    whole = xp.asarray([[1, means.mean(), xp.where(far.any(), xp.maximum(means.std(), 1), 1)]])
    concentric = xp.asarray([[0.5, 0, 0.4], [0.5, 0, 1.3]])
    with_broad = [xp.vstack([even_split(sample, size), broad]) for size in (1, 2, 4)]
    return [whole, concentric, *(even_split(sample, size) for size in (2, 3, 4)), *with_broad]


def larger_starts(sample: Float[Any, " some"], slots: int) -> list[Start]:
    """For distributions that the first starts are too small for."""
    return [even_split(sample, size) for size in sorted({6, 8, slots})]


def even_split(sample: Float[Any, " some"], size: int) -> Start:
    """Equal components at evenly spaced quantiles of the subjects."""
    xp = sample.__array_namespace__()
    means = xp.quantile(sample, (np.arange(size) + 0.5) / size)
    return xp.column_stack(
        [np.full(size, 1 / size), means, np.full(size, min(size**-0.5, 2 / size))]
    )


def starting_position(components: Start, capacity: int, subjects: Sized) -> Position:
    """Each factor starts as wide as it would be if the subjects' components were known."""
    xp, active = components.__array_namespace__(), np.arange(capacity) < len(components)
    weights, means, sds = xp.vstack([components, np.ones((capacity - len(components), 3))]).T
    counts = xp.maximum(len(subjects) * weights / weights[active].sum(), 1)
    counts = xp.where(active, counts * len(subjects) / counts[active].sum(), 1)
    spreads = xp.column_stack([sds, np.full(capacity, 0.5**0.5)]) / xp.sqrt(counts + 2)[:, None]
    centre = xp.column_stack([means, xp.log(sds)])
    factors = Factors(active, counts, centre, spreads[..., None] * np.eye(2))
    return Position(factors, np.array(0.3), np.eye(6 * capacity))
