"""The fits whose cost is estimated. Each is a public call, with its defaults unless it says so."""

from collections.abc import Callable
from functools import partial
from typing import Any, NamedTuple

import jax
import numpy as np
from benchmarks.problems import conditionals, densities, pulses, regressions, signals
from numpyro import distributions as dist
from numpyro import sample
from numpyro.infer import MCMC
from numpyro.infer.autoguide import AutoNormal

import jaxbayes as jb


class Job(NamedTuple):
    """What is fitted, and the call that does it."""

    description: str
    fit: Callable[[], Any]


def _curve(**options: Any) -> Any:
    x, _, y = signals.simulate("blocks", 128, 5, 0)
    return jb.fit_curve(x, y, **options)


def _select() -> Any:
    x, y, _ = regressions.simulate(200, 0.3, 0)
    return jb.select_variables(x, y)


def _deconvolve() -> Any:
    case = densities.single(densities.BIMODAL, 1000, 0.5)(np.random.default_rng(0))
    return jb.deconvolve(**case.arguments)


def _density(rows: int, columns: int) -> Any:
    x, y, _ = conditionals.three_experts(np.random.default_rng(0), rows, columns)
    return jb.fit_density_regression(x, y)


def _rjmcmc() -> Any:
    mcmc = MCMC(jb.RJMCMC(pulses.model), num_warmup=1000, num_samples=1000, progress_bar=False)
    mcmc.run(jax.random.key(0), *pulses.simulate(0))
    return jax.device_get(mcmc.get_samples())


def _smc() -> Any:
    return jb.smc(pulses.model, *pulses.simulate(0))


def _regression(x: np.ndarray, y: np.ndarray) -> None:
    coefficients = sample("coefficients", dist.Normal(0, 10).expand([x.shape[1]]).to_event())
    sample("y", dist.Normal(x @ coefficients, sample("sigma", dist.HalfNormal(5))), obs=y)


def _svi() -> Any:
    x, y, _ = regressions.simulate(20, 0.3, 0, rows=10_000)
    return jb.svi(_regression, AutoNormal(_regression), x, y)


JOBS = {
    "curve": Job("fit_curve: Blocks, 128 rows", _curve),
    "curve-variational": Job("The same, variational", partial(_curve, method="variational")),
    "select": Job("select_variables: 50 x 200", _select),
    "deconvolve": Job("deconvolve: 1,000 rows", _deconvolve),
    "density": Job("fit_density_regression: 1,000,000 x 10", partial(_density, 10**6, 10)),
    "density-small": Job("fit_density_regression: 1,000 x 1", partial(_density, 1000, 1)),
    "rjmcmc": Job("RJMCMC: pulses, 200 rows, one chain of 2,000 steps", _rjmcmc),
    "smc": Job("smc: pulses, 200 rows", _smc),
    "svi": Job("svi: linear regression, 10,000 x 20", _svi),
}
