"""The `quadrature` method: learn the error, search over sizes, then refine the likely ones."""

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._binning import likelihood_blocks
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Failure, Inferred, Settings, checks_itself
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.quadrature._error_shape import learn_shape
from jaxbayes.models.deconvolution.quadrature._newton import Problem
from jaxbayes.models.deconvolution.quadrature._refine import (
    Hamiltonian,
    UncountedHamiltonian,
    refine,
)
from jaxbayes.models.deconvolution.quadrature._search import search
from jaxbayes.runtime._plans import Plan

# No truth is exactly a small mixture, so the evidence for any one size is not taken at full value.
_EVIDENCE_POWER = 1 / 2


def fit_quadrature(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Each number of components gets draws in proportion to its tempered evidence."""
    subjects, noise = data.subjects, Noise(settings.error)
    sampler = Hamiltonian() if checks_itself() else UncountedHamiltonian()
    if settings.error == "unknown":
        shape, sd = yield from learn_shape(subjects, data.rounding, progress)
        noise = Noise(
            "unknown", shape, log_factors=np.full((1, 1, 1), np.log(sd / subjects.row_sds[0]))
        )
    prior = Prior(concentration=settings.concentration or Prior().concentration)
    if data.groups is not None:
        # The means' prior keeps the scale of the whole distribution.
        reach = max(np.abs(data.groups[:, 1]).max(), 1)
        prior = prior._replace(mean_count=prior.mean_count / reach**2)
    problem = Problem(likelihood_blocks(subjects, noise), prior, np.zeros(settings.max_components))
    candidates = yield from search(problem, subjects, progress, data.groups)
    weights = special.softmax([_EVIDENCE_POWER * candidate.score for candidate in candidates])
    points = np.quantile(subjects.means, [0.1, 0.3, 0.5, 0.7, 0.9])
    density, diagnostics = yield from refine(
        sampler, problem, candidates, weights, points, settings.seed, progress
    )
    best, failures, compare = candidates[0], [], "Compare the result with method='gibbs'."
    if not best.settled:
        failures.append(Failure("The best fit's ELBO was still rising.", compare))
    if best.size == settings.max_components > 1:
        finding = f"The best fit uses all {best.size} components."
        lower = ", or lower `concentration`" if settings.concentration else ""
        failures.append(Failure(finding, f"Raise `max_components`{lower}."))
    if diagnostics.failure:
        other = "Try another `seed`." if settings.error == "unknown" else compare
        failures.append(Failure(diagnostics.failure, other))
    return Inferred(density, noise, {"elbo": best.elbo, **diagnostics._asdict()}, failures)
