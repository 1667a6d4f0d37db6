"""Variational curve fits whose objective counts one order of the J features, or all J! of them."""

import argparse
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
from benchmarks.curves.accuracy import CONFIG, noise_series_with_jumps, quiet_fit, score_signal
from jax.scipy.special import gammaln
from numpyro.infer import Predictive
from scipy import special, stats

from jaxbayes.families import curve
from jaxbayes.models.curves._prior import Prior
from jaxbayes.models.curves._traced_prior import even_prior
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.variational import _family, _search

# Few enough rows that draws from the prior can estimate the evidence.
X = np.linspace(0, 1, 32)


@contextmanager
def counting_labellings() -> Iterator[None]:
    """Add log J! to the objective and to the gain of a move. No fit may have been compiled yet."""
    log_prior, log_ratio = _family._log_count_prior, _search.log_negative_binomial_ratio

    def with_orders(prior: Prior, count: jax.Array) -> jax.Array:
        return log_prior(prior, count) + gammaln(count + 1.0)

    def ratio_with_orders(shape: jax.Array, rate: jax.Array, count: jax.Array) -> jax.Array:
        return log_ratio(shape, rate, count) + jnp.log(count + 1.0)

    with (
        mock.patch.object(_family, "_log_count_prior", with_orders),
        mock.patch.object(_search, "log_negative_binomial_ratio", ratio_with_orders),
    ):
        yield


def log_evidences(series: np.ndarray, draws: int = 40_000) -> tuple[np.ndarray, np.ndarray]:
    """Of each standardised row of `series`, with its standard error.

    The places come from their prior, heights are integrated out exactly, and sigma on a grid.
    """
    kernels, prior = resolve_dictionary("kernels"), even_prior(len(X))

    @jax.jit
    def scaled_shapes(key: jax.Array) -> jax.Array:
        sites = Predictive(curve.model, num_samples=1000)(key, X)
        z = (X[:, None] - sites["feature_centre"][:, None]) / sites["feature_width"][:, None]
        kind = sites["feature_kernel"][:, None]
        shapes = sum((kind == i) * kernel.profile(z) for i, kernel in enumerate(kernels))
        return shapes * (sites["feature"] * sites["feature_scale"][:, None])[:, None]

    log_variances, spacing = np.linspace(-6, 2, 48, retstep=True)
    variances, logs = np.exp(log_variances), []
    weights = (
        spacing * variances * stats.invgamma.pdf(variances, prior.sigma.shape, 0, prior.sigma.scale)
    )
    for key in jax.random.split(jax.random.key(0), draws // 1000):
        roots = np.asarray(scaled_shapes(key), float)
        values, vectors = np.linalg.eigh(roots @ roots.mT + prior.intercept_sd**2)
        spreads = values[..., None] + variances
        misfits = (series @ vectors) ** 2 @ (1 / spreads) + np.log(2 * np.pi * spreads).sum(1)[
            :, None
        ]
        logs.append(special.logsumexp(-misfits / 2, -1, weights))
    means = special.logsumexp(np.concatenate(logs), 0, 1 / draws)
    return means, stats.sem(np.exp(np.concatenate(logs) - means))


def against_the_evidence(seeds: Sequence[int]) -> None:
    """Print how the best restart's objective compares with the log evidence of short series."""
    for name, height in ("pure noise", 0), ("a step of 4 sd", 4):
        noise = [np.random.default_rng(seed).normal(size=len(X)) for seed in seeds]
        series = stats.zscore(height * (X > 0.5) + np.array(noise), axis=1)
        fits = (
            quiet_fit(X, y, method="variational", seed=s)
            for s, y in zip(seeds, series, strict=True)
        )
        evidences, errors = log_evidences(series)
        gaps = np.array([max(fit.summary()["elbos"]) for fit in fits]) - evidences
        print(
            f"Objective less log evidence, {name}: {gaps.min():.1f} to {gaps.max():.1f}, and above "
            f"0 on {(gaps > 0).sum()} of {len(seeds)}. The s.e. is at most {errors.max():.2f}."
        )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", action="store_true", help="count all the orders")
    parser.add_argument("--seeds", type=int, default=CONFIG["seeds"])
    parser.add_argument("--evidence-only", action="store_true")
    options = parser.parse_args()
    seeds = range(options.seeds)
    with counting_labellings() if options.count else nullcontext():
        against_the_evidence(seeds)
        if options.evidence_only:
            return
        scores = {s: score_signal(s, seeds, method="variational") for s in CONFIG["signals"]}
        shown = ["mse", "mse_se", "coverage", "sigma", "n_features", "converged"]
        print(pd.DataFrame(scores).T[shown].to_string(float_format="{:.4f}".format))
        jumps = noise_series_with_jumps(seeds, method="variational")
        print(f"Pure noise with a jump: {jumps} of {len(seeds)}")


if __name__ == "__main__":
    main()
