"""Judges the default's Hamiltonian draws."""

from typing import NamedTuple

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._density import Mixtures
from jaxbayes.runtime._diagnostics import MIN_ESS, convergence_table

# Chance alone makes R-hat^2 about 1 + (half chains) / ESS. So this asks of 32 short chains an ESS
# of 145, where the usual 1.05 asks 80 of four long ones.
MAX_R_HAT = 1.2
_LEAST_ACCEPTANCE, _MOST_DIVERGENT = 0.5, 0.1


class Diagnostics(NamedTuple):
    """The worst R-hat and ESS, and the shares of transitions that were accepted or diverged."""

    r_hat: float
    ess: float
    acceptance: float
    divergent: float

    @property
    def failure(self) -> str | None:
        """In words, why the draws cannot be trusted; None if they can."""
        if self.acceptance < _LEAST_ACCEPTANCE:
            return f"The Hamiltonian chains accepted only {self.acceptance:.0%} of their steps."
        if self.divergent > _MOST_DIVERGENT:
            return f"Of the Hamiltonian chains' steps, {self.divergent:.0%} diverged."
        if self.r_hat > MAX_R_HAT:
            return f"The Hamiltonian chains disagree: R-hat is {self.r_hat:.2f}, above {MAX_R_HAT}."
        if self.ess < MIN_ESS:
            return f"Too few effective Hamiltonian draws: {self.ess:.0f}, below {MIN_ESS}."
        return None


def mixing(draws: Mixtures, points: np.ndarray) -> tuple[float, float]:
    """The worst R-hat and ESS of the mean, the sd, and the pdf and cdf at these points.

    None depends on the components' order. Chains of different sizes sample different
    posteriors, so each is ranked among those of its own size.
    """
    z = (points[:, None, None, None] - draws.means) / draws.sds
    shares = (draws.weights * special.ndtr(z)).sum(-1)
    traces = np.concatenate([draws.each_pdf(points), shares, draws.each_mean_and_sd()])
    sizes = (draws.weights[:, 0] > 0).sum(-1)
    rng = np.random.default_rng(0)
    for size in np.unique(sizes):
        alike = traces[:, sizes == size]
        flat = alike.reshape(len(alike), -1)
        # Ties are broken at random, or a density of 0 in a gap would set a size apart.
        ranks = np.lexsort([rng.random(flat.shape), flat]).argsort()
        traces[:, sizes == size] = (ranks.reshape(alike.shape) + 0.5) / flat.shape[1]
    table = convergence_table({str(i): trace for i, trace in enumerate(traces)})
    return min(float(table["r_hat"].fillna(np.inf).max()), 1e3), float(table["ess"].min())
