"""One replicate of simulation-based calibration for `fit_density_regression`.

The family's prior depends on the data: it standardises them, takes the noise's rate from one line
through them, and learns its scales. It has no prior on the number of experts. So the fit goes
through the private `infer`, with the scaling, the prior and two experts fixed. The draws are those
of `to_arviz`, from the normal approximation that gives the coefficients' intervals.
"""

import numpy as np
from benchmarks.calibration.ranks import Replicate, rank
from scipy import special

from jaxbayes.io._cases import read_cases
from jaxbayes.models.density_regression._coefficients import estimates
from jaxbayes.models.density_regression._data import Scaling, standardise
from jaxbayes.models.density_regression._fit import DensityRegressionFit
from jaxbayes.models.density_regression._inference import infer
from jaxbayes.models.density_regression._model import Prior
from jaxbayes.models.density_regression._settings import Settings
from jaxbayes.runtime._plans import run_plan

ROWS, EXPERTS, DRAWS, AT = 200, 2, 1000, np.array([1.0, 0.5])
# The prior precisions of the intercept and the slope, in the experts and in the gate.
RIDGES = np.array([[0.1, 0.1], [1.0, 0.25]])
PRIOR = Prior(np.array(1.0), np.array(0.05), RIDGES, RIDGES)


def replicate(seed: int) -> Replicate:
    """The ranks of y's mean and sd at one x, and of a new y in the predictive distribution."""
    rng = np.random.default_rng(seed)
    sds = rng.gamma(PRIOR.shape, 1 / PRIOR.rate, EXPERTS) ** -0.5
    lines, gates = rng.normal(size=(2, EXPERTS, 2)) / np.sqrt(RIDGES[:, None])
    lines *= sds[:, None]
    x = np.column_stack([np.ones(ROWS + 1), rng.normal(size=ROWS + 1)])
    chosen = (x @ gates.T + rng.gumbel(size=(ROWS + 1, EXPERTS))).argmax(1)
    y = rng.normal((x * lines[chosen]).sum(1), sds[chosen])

    data = standardise(read_cases(x[1:, 1], y[1:], "error"), rng)
    line = np.linalg.lstsq(x[1:], y[1:])[0]
    data = data._replace(
        scaling=Scaling(np.zeros(2), np.ones(2)),
        line=line,
        noise=float(np.std(y[1:] - x[1:] @ line)),
        prior=PRIOR,
    )
    settings = Settings(EXPERTS, "logsumexp", seed, "error", 32, 16_384)
    result = run_plan(infer(data, settings, rng, False))

    found = estimates(result)
    z = rng.normal(size=(found.log_sds.root.shape[-1], DRAWS))
    drawn_lines, drawn_gates, log_sds = (
        mean + np.moveaxis(root @ z, -1, 0) for mean, root in found
    )
    truths, draws = _moments(lines, gates, sds), _moments(drawn_lines, drawn_gates, np.exp(log_sds))
    ranks = {name: rank(float(truths[name]), draws[name], rng) for name in truths}
    fit = DensityRegressionFit(result)
    return Replicate(ranks | {"a new y": float(fit.cdf(x[:1, 1], y[0])[0])}, fit.converged)


def _moments(lines: np.ndarray, gates: np.ndarray, sds: np.ndarray) -> dict[str, np.ndarray]:
    """Of y at `AT`. They do not depend on the order of the experts."""
    shares, means = special.softmax(gates @ AT, -1), lines @ AT
    mean = (shares * means).sum(-1)
    variance = (shares * (sds**2 + (means - mean[..., None]) ** 2)).sum(-1)
    return {"mean at one x": mean, "sd at one x": np.sqrt(variance)}
