"""Measurements that a fit would expect, in the design of the real ones."""

from typing import NamedTuple

import numpy as np

from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution.data._subjects import Subjects

_COPIES, _MOST_SUBJECTS, _MOST_ROWS, _FEWEST_SUBJECTS = 40, 2000, 10_000, 50


class Comparison(NamedTuple):
    """A sample of the real subjects, and simulated copies of it."""

    observed: Subjects
    simulated: list[Subjects]


def measure(rng: np.random.Generator, design: Subjects, x: np.ndarray, noise: Noise) -> Subjects:
    """New measurements of subjects whose true values are x."""
    x = x[design.owners]
    y = x + design.row_sds * noise.factor(x) * noise.draw(rng, len(x))
    return Subjects(y, design.sd, design.counts)


def simulate(
    rng: np.random.Generator, subjects: Subjects, density: Mixtures | Tabulated, noise: Noise
) -> Comparison:
    """From the posterior mean density. The sample is large enough to show a fault that matters."""
    size = np.clip(_MOST_ROWS / subjects.counts.mean(), _FEWEST_SUBJECTS, _MOST_SUBJECTS)
    sample = subjects.at_most(int(size), rng)
    values = density.draw(rng, _COPIES * len(sample)).reshape(_COPIES, -1)
    return Comparison(sample, [measure(rng, sample, x, noise) for x in values])
