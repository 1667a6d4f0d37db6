"""Runs the Gibbs sampler's chains, and checks that they agree."""

import numpy as np

from jaxbayes.models.deconvolution._density import normalised
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Failure, Inferred, Settings
from jaxbayes.models.deconvolution.conjugate import _mixture as mixture
from jaxbayes.models.deconvolution.conjugate._restarts import starting_members
from jaxbayes.models.deconvolution.data._rows import as_rows
from jaxbayes.models.deconvolution.data._standardise import Standardised
from jaxbayes.models.deconvolution.gibbs._sampler import Gibbs, Mixture, Problem, State
from jaxbayes.models.deconvolution.gibbs._variance_curve import Spline
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning
from jaxbayes.runtime._jobs import Chains, Job
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime.checkpoint._folder import at_first

_KNOTS, _DRAWS = 12, 250


def set_up(data: Standardised, settings: Settings) -> tuple[Gibbs, Problem, list[State]]:
    """The sampler, its problem, and a start for each chain."""
    subjects, rows = data.subjects, as_rows(data.subjects)
    knots = np.zeros(1)
    if settings.error_variance == "spline":
        lower, upper = np.quantile(subjects.means, [0.005, 0.995], method="nearest")
        knots = np.linspace(max(lower, -8), max(min(upper, 8), lower + 1), _KNOTS)
    problem = Problem(rows, mixture.thesis_prior(settings), Spline(knots))
    rng, nothing = np.random.default_rng(settings.seed), np.zeros(len(rows.means))
    states = [
        State(
            Mixture(n / n.sum(), mean, (1 + scatter) / (1 + n)),
            nothing.astype(int),
            nothing,
            0 * knots,
        )
        for n, mean, scatter in starting_members(
            rng, subjects, settings.max_components, settings.chains
        )
    ]
    return Gibbs(settings.error == "laplace", data.estimated), problem, states


def fit_gibbs(data: Standardised, settings: Settings, progress: bool | None) -> Plan[Inferred]:
    """A longer run from a checkpoint keeps the first run's warm-up and thinning."""
    sampler, problem, states = set_up(data, settings)
    sweeps = at_first("sweeps", settings.sweeps)
    kept = min(_DRAWS, sweeps)
    thin = sweeps // kept
    extension = (settings.sweeps - sweeps) // thin
    chains = Chains(states, settings.seed)
    for draws, label in (kept // 2, "warming up"), (kept + extension, "sampling"):
        job = Job(sampler, problem, chains, draws, thin, progress=progress, label=label)
        run = yield from run_job(job)
        chains = run.chains
    (weights, means, variances), occupied, heights = run.draws
    density = normalised(weights * occupied, means, np.sqrt(variances))

    shares = [0.1, 0.3, 0.5, 0.7, 0.9]
    densities = density.each_pdf(density.quantile(np.array(shares)))
    traces = {
        f"the density at its {s:.0%} point": d for s, d in zip(shares, densities, strict=True)
    }
    table = convergence_table(traces | {"the error's size": heights.mean(-1)})
    warning = convergence_warning(table)
    record = {"r_hat": min(float(table["r_hat"].max()), 1e3), "ess": float(table["ess"].min())}
    noise = Noise(settings.error, None, problem.spline.knots, heights.astype(float))
    return Inferred(
        density, noise, record, [Failure(warning, "Raise `sweeps`.")] if warning else []
    )
