"""Replicates of simulation-based calibration for three NumPyro models.

Each sampler is jitted with the data as an argument, so that it compiles once.
"""

from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from benchmarks.calibration.ranks import Replicate, rank
from jaxtyping import Array
from numpyro.infer import MCMC, Predictive

import jaxbayes as jb
from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning

Model = Callable[..., None]
X, YEARS = np.linspace(0, 1, 40), np.arange(1990, 2020.0)


def record(**quantities: Any) -> None:
    """Mark what is ranked. None of it depends on the order of the slots."""
    numpyro.deterministic("ranked", quantities)  # type: ignore[arg-type]


def pulses(y: Array | None = None) -> None:
    """Births and deaths, with a walk on the noise."""
    with jb.features("active", dist.Poisson(2.0), 10) as active:
        centre = numpyro.sample("centre", dist.Uniform(0, 1))
        height = numpyro.sample("height", dist.Normal(0, 2))
    bumps = height * jnp.exp(-0.5 * ((X[:, None] - centre) / 0.05) ** 2)
    curve, sigma = (
        jnp.where(active, bumps, 0).sum(-1),
        numpyro.sample("sigma", dist.LogNormal(-0.5, 0.3)),
    )
    record(count=active.sum(), sigma=sigma, middle=curve[len(X) // 2])
    numpyro.sample("y", dist.Normal(curve, sigma), obs=y)


def trend(y: Array | None = None) -> None:
    """A line against calendar years and a cycle, moved by NUTS, with an unknown set of outliers."""
    intercept = numpyro.sample("intercept", dist.Normal(0, 2000))
    slope = numpyro.sample("slope", dist.Normal(0, 1))
    cycle = numpyro.sample("cycle", dist.Normal(0, 1))
    sigma = numpyro.sample("sigma", dist.LogNormal(0, 0.3))
    with jb.features("active", dist.Poisson(1.0), 8) as active:
        row = numpyro.sample("row", dist.DiscreteUniform(0, len(YEARS) - 1))
        size = numpyro.sample("size", dist.Normal(0, 5))
    outliers = jnp.where(active & (np.arange(len(YEARS))[:, None] == row), size, 0).sum(-1)
    record(count=active.sum(), slope=slope, cycle=cycle, sigma=sigma)
    mean = intercept + slope * YEARS + cycle * np.sin(YEARS) + outliers
    numpyro.sample("y", dist.Normal(mean, sigma), obs=y)


def order(y: Array | None = None) -> None:
    """Counts whose log rate is a cosine series of unknown order, for `smc`."""
    terms = numpyro.sample("terms", dist.DiscreteUniform(1, 5))
    weights = numpyro.sample("weights", dist.Normal(np.zeros(5), 0.5).to_event(1))
    log_rate = 1 + np.cos(np.pi * X[:, None] * np.arange(5)) @ (weights * (np.arange(5) < terms))
    record(order=terms, first_weight=weights[0], last_weight=weights[-1], log_rate=log_rate[0])
    numpyro.sample("y", dist.Poisson(jnp.exp(log_rate)), obs=y)


@partial(jax.jit, static_argnums=0)
def run_chains(model: Model, key: Array, y: Array) -> dict[str, Array]:
    mcmc = MCMC(
        jb.RJMCMC(model),
        num_warmup=500,
        num_samples=500,
        num_chains=4,
        chain_method="vectorized",
        progress_bar=False,
    )
    mcmc.run(key, y)
    return mcmc.get_samples(group_by_chain=True)["ranked"]


@cache
def simulator(model: Model) -> Callable[[Array], dict[str, Any]]:
    draw = Predictive(model, num_samples=1)
    return jax.jit(lambda key: jax.tree.map(lambda a: a[0], draw(key)))


@partial(jax.jit, static_argnums=0)
def run_particles(model: Model, y: Array) -> Any:
    return jb.smc(model, y)


def replicate(model: Model, seed: int, *, by_smc: bool = False) -> Replicate:
    data_key, key = jax.random.split(jax.random.key(seed))
    truth, rng = jax.device_get(simulator(model)(data_key)), np.random.default_rng(seed)
    if by_smc:
        found = jax.device_get(run_particles(model, truth["y"]))
        draws, converged = found.samples["ranked"], bool(found.converged)
    else:
        draws = jax.device_get(run_chains(model, key, truth["y"]))
        converged = convergence_warning(convergence_table(draws)) is None
    return Replicate({n: rank(a, draws[n], rng) for n, a in truth["ranked"].items()}, converged)
