"""Time of the default deconvolution after compilation, as the data grow and beside NUTS."""

from functools import partial

import jax
import numpy as np
import numpyro
import numpyro.distributions as dist
from benchmarks.problems.densities import BIMODAL, CASES, GAMMA, NORMAL, single, squared_error
from benchmarks.timing import in_turn, peak_gigabytes, seconds, timed
from numpyro.infer import MCMC, NUTS

import jaxbayes as jb
from jaxbayes.models.deconvolution._density import normalised
from jaxbayes.models.deconvolution._model import Prior

PRIOR = Prior()


def marginalised(y: jax.Array, error_variance: jax.Array, slots: int) -> None:
    """The default's model, for standardised y."""
    weights = numpyro.sample("weights", dist.Dirichlet(np.full(slots, PRIOR.concentration)))
    with numpyro.plate("slots", slots):
        variances = numpyro.sample("variances", dist.InverseGamma(PRIOR.shape, PRIOR.rate))
        means = numpyro.sample("means", dist.Normal(0, (variances / PRIOR.mean_count) ** 0.5))
    seen = dist.Normal(means, (variances + error_variance) ** 0.5)
    numpyro.sample("y", dist.MixtureSameFamily(dist.Categorical(weights), seen), obs=y)


def nuts_draws(slots: int, key: jax.Array, y: jax.Array, error_variance: jax.Array) -> dict:
    sampler = MCMC(NUTS(marginalised), num_warmup=300, num_samples=300, progress_bar=False)
    sampler.run(key, y, error_variance, slots)
    return sampler.get_samples()


def against_nuts(slots: int, seeds: int) -> None:
    # One jit around the whole run, since NumPyro would otherwise compile its loop each time.
    nuts = jax.jit(partial(nuts_draws, slots))
    nuts, rows = nuts.lower(jax.random.key(0), np.zeros(1000), np.array(0.0)).compile(), []
    for seed in range(seeds):
        truth, _, arguments = CASES["bimodal"](np.random.default_rng(seed))
        fit, y = jb.deconvolve(**arguments), arguments["y"]
        ours = seconds(partial(jb.deconvolve, **arguments))
        origin, scale = y.mean(), (y.var() - 0.25) ** 0.5
        inputs = jax.random.key(seed), (y - origin) / scale, np.array(0.25 / scale**2)
        draws, theirs = timed(lambda *given: jax.device_get(nuts(*given)), *inputs)
        density = normalised(
            draws["weights"][None], draws["means"][None], draws["variances"][None] ** 0.5
        )
        densities = fit.pdf(truth.grid), density.pdf((truth.grid - origin) / scale) / scale
        rows.append([ours, theirs, *(squared_error(truth, each) for each in densities)])
    (ours, theirs, *medians), means = np.median(rows, 0), np.mean(rows, 0)[2:]
    print(
        f"NUTS with {slots} slots: {theirs:.2f} s over {ours:.3f} s is {theirs / ours:.3g}.",
        f"Errors, ours then its: median {np.round(medians, 2)}, mean {means.round(2)}",
        flush=True,
    )


def main() -> None:
    for name, truth in {"bimodal": BIMODAL, "normal": NORMAL, "gamma": GAMMA}.items():
        pairs = [
            tuple(
                partial(jb.deconvolve, **single(truth, size, truth.sd / 2)(rng).arguments)
                for size in (1_000_000, 1000)
            )
            for rng in map(np.random.default_rng, range(6))
        ]
        print(f"{name}, n 1,000,000 against 1,000:", in_turn(pairs), flush=True)
    print(f"peak {peak_gigabytes():.2f} GB", flush=True)
    against_nuts(2, 20)
    against_nuts(10, 8)


if __name__ == "__main__":
    main()
