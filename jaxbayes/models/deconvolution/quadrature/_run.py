"""The `quadrature` method: learn the error, search over sizes, then refine the likely ones."""

import numpy as np
from scipy import special

from jaxbayes.models.deconvolution._binning import likelihood_blocks
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Inferred, Settings
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.quadrature._error_shape import learn_shape
from jaxbayes.models.deconvolution.quadrature._newton import Problem
from jaxbayes.models.deconvolution.quadrature._refine import refine
from jaxbayes.models.deconvolution.quadrature._search import search
from jaxbayes.runtime._plans import Plan

# No truth is exactly a small mixture, so the evidence for any one size is not taken at full value.
_EVIDENCE_POWER = 1 / 2


def fit_quadrature(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """Each number of components gets draws in proportion to its tempered evidence."""
    subjects, noise = data.subjects, Noise(settings.error)
    if settings.error == "unknown":
        shape, sd = yield from learn_shape(subjects, data.rounding, progress)
        noise = Noise(
            "unknown", shape, log_factors=np.full((1, 1, 1), np.log(sd / subjects.row_sds[0]))
        )
    problem = Problem(
        likelihood_blocks(subjects, noise), Prior(), np.zeros(settings.max_components)
    )
    candidates = yield from search(problem, subjects, progress)
    weights = special.softmax([_EVIDENCE_POWER * candidate.score for candidate in candidates])
    density = yield from refine(problem, candidates, weights, settings.seed, progress)
    best, warnings = candidates[0], []
    if not best.settled:
        warnings.append(
            "The best fit's ELBO was still rising. Compare the result with method='gibbs'."
        )
    if best.size == settings.max_components > 1:
        warnings.append(f"The best fit uses all {best.size} components. Raise `max_components`.")
    return Inferred(density, noise, {"elbo": best.elbo}, warnings)
