"""How often the warnings on users' models fire, with their fault and without it."""

import argparse
import warnings
from collections.abc import Callable
from functools import cache, partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
from benchmarks.calibration.numpyro_models import order, pulses, simulator
from jaxtyping import Array
from numpyro.infer import MCMC

import jaxbayes as jb
from jaxbayes.ppl._convergence import diagnose


def loud_pulses(y: Array | None = None) -> None:
    """Four pulses with so little noise that chains keep the features that they first found."""
    four = {"active": np.arange(10) < 4} if y is None else {}
    numpyro.handlers.condition(pulses, {"sigma": 0.001} | four)(y)


def funnel(y: Array | None = None) -> None:
    """The data come from a scale far below the noise, so they leave it free to shrink."""
    scale = 1 if y is None else numpyro.sample("scale", dist.LogNormal(0, 3))
    means = numpyro.sample("means", dist.Normal(np.zeros(8), scale))
    with jb.features("active", dist.Poisson(1.0), 8):
        numpyro.sample("y", dist.Normal(means, 30), obs=y)


def narrow_mode(width: float, y: Array | None = None) -> None:
    """Half of the posterior lies in a mode that few particles find."""
    x = numpyro.sample("x", dist.Normal(np.zeros(3), 2))
    if y is None:
        numpyro.sample("y", dist.Normal(np.zeros(3), 2))
    else:
        parts = dist.Normal(x, width).log_prob(y).sum(), dist.Normal(x).log_prob(-y).sum()
        numpyro.factor("y", jnp.logaddexp(*parts))


def many_modes(y: Array | None = None) -> None:
    """Ten numbers are seen only through their squares, so there are more modes than particles."""
    x = numpyro.sample("x", dist.Normal(np.full(10, 0.5), 2))
    numpyro.sample("y", dist.Normal(x**2, 0.1), obs=y)


def data(model: Callable[..., None], seed: int) -> Array:
    return simulator(model)(jax.random.key(seed))["y"]


@cache
def chains(model: Callable[..., None]) -> tuple[jb.RJMCMC, Callable[..., Any]]:
    """A kernel that has read the model, and a run of four chains that compiles once."""
    kernel = jb.RJMCMC(model)
    kernel.init(jax.random.key(0), 0, None, (data(model, 0),), {})

    def run(key: Array, y: Array) -> Any:
        options = {"num_chains": 4, "chain_method": "vectorized", "progress_bar": False}
        mcmc = MCMC(jb.RJMCMC(model), num_warmup=500, num_samples=1000, **options)
        mcmc.run(key, y)
        return mcmc.get_samples(True), mcmc.get_extra_fields(True)

    return kernel, jax.jit(run)


def chains_warn(model: Callable[..., None], seed: int) -> bool:
    kernel, run = chains(model)
    return bool(diagnose(kernel, *run(jax.random.key(seed), data(model, seed)))[1])


@cache
def particles(model: Callable[..., None]) -> Callable[..., Any]:
    return jax.jit(partial(jb.smc, model))


def smc_warns(model: Callable[..., None], seed: int) -> bool:
    return not particles(model)(data(model, seed)).converged


def gradient_warns(missing: int, seed: int) -> bool:
    rng = np.random.default_rng(seed)
    y = rng.normal(rng.normal(size=4), 1, (10, 4))
    y.flat[rng.choice(y.size, missing)] = np.nan

    def model() -> None:
        means = numpyro.sample("means", dist.Normal(np.zeros(4)))
        numpyro.factor("y", jnp.where(np.isnan(y), 0, -((y - means) ** 2) / 2).sum())

    with warnings.catch_warnings(record=True, action="always") as caught:
        jax.eval_shape(lambda: jb.RJMCMC(model).init(jax.random.key(0), 0, None, (), {}))
    return any(each.category is jb.FitWarning for each in caught)


CASES: dict[str, Callable[[int], bool]] = {
    "chains, pulses": partial(chains_warn, pulses),
    "chains, loud pulses (fault)": partial(chains_warn, loud_pulses),
    "chains, funnel (fault)": partial(chains_warn, funnel),
    "smc, order": partial(smc_warns, order),
    "smc, pulses": partial(smc_warns, pulses),
    "smc, many modes (fault)": partial(smc_warns, many_modes),
    "smc, mode of width 0.2 (fault)": partial(smc_warns, partial(narrow_mode, 0.2)),
    "smc, mode of width 0.05 (fault)": partial(smc_warns, partial(narrow_mode, 0.05)),
    "gradient, whole data": partial(gradient_warns, 0),
    "gradient, one NaN (fault)": partial(gradient_warns, 1),
}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=20)
    parser.add_argument("--only", default="", help="the start of a case's name")
    given = parser.parse_args()
    for name, warns in CASES.items():
        if name.startswith(given.only):
            print(f"{name}: {sum(map(warns, range(given.seeds)))} of {given.seeds}", flush=True)


if __name__ == "__main__":
    main()
