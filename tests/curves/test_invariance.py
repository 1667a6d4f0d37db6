"""The sampler leaves the right distribution alone: prior recovery and Geweke's joint test."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import z_score
from scipy import stats

from jaxbayes.infer import Padded, _reversible_jump
from jaxbayes.models.curves import _boxes, _guided, _moves, _window
from jaxbayes.models.curves._dictionary import resolve_dictionary
from jaxbayes.models.curves._model import FREE, Feature, feature_sum
from jaxbayes.models.curves._prior import (
    SHARE_ON_DATA,
    ZETA,
    ScalePrior,
    centre_quantile,
    make_prior,
)
from jaxbayes.models.curves._sampler import CurveSampler, Problem
from jaxbayes.models.curves._series import Scaling, device_data, read_series
from jaxbayes.runtime._chains import Chains, run_chains

KERNELS, WAVELETS = resolve_dictionary("kernels"), resolve_dictionary("wavelets")
X = np.array([0, 1, 2, 3, 3, 4, 5, 7, 8, 12, 13, 20]) / 20
TIMES = np.array([0, 1, 2, 3, 4, 5, 6, 8, 9, 13, 14, 21])  # a tie counts as one step
SCALES = np.linspace(0.6, 1.5, len(X))
LIMIT = 4.0


@dataclass(frozen=True)
class Resimulating(CurveSampler):
    """Draws new data before each sweep, so that the prior is the stationary distribution."""

    def step(self, problem, key, state):
        data_key, key = jax.random.split(key)
        parameters = state.chain.parameters
        z = jax.random.normal(data_key, (4, len(X)))
        noise = z[0]
        if self.noise == "student":
            noise /= jnp.sqrt(jnp.mean(z[1:] ** 2, 0))
        if self.noise == "ar1":
            for i, lag in enumerate(np.diff(TIMES), start=1):
                kept = jnp.exp(lag * parameters.log_autocorrelation)
                noise = jnp.where(
                    np.arange(len(X)) == i,
                    kept * noise[i - 1] + jnp.sqrt(1 - kept**2) * z[0],
                    noise,
                )
        noise = jnp.pad(parameters.sigma * SCALES * noise, (0, len(problem.data.x) - len(X)))
        curve = parameters.intercept + feature_sum(
            self.kernels, parameters.features, problem.data.x
        )
        problem = problem._replace(data=problem.data._replace(y=curve + noise))
        return super().step(
            problem, key, state._replace(chain=state.chain._replace(residuals=noise))
        )


def compiled_afresh(base):
    return dataclass(frozen=True)(type("Altered", (base,), {}))


def make_problem(prior_name, inverse_temperature, learn_sigma=True, count=(3.0, 1.2)):
    y = np.sin(9 * X)
    prior = make_prior(prior_name, X, y, "gaussian", known_noise=False)._replace(
        rate_shape=count[0], rate_rate=count[1], sigma=ScalePrior(4.0, 4.0, 1.0, learn_sigma)
    )
    data = device_data(read_series(X, y, SCALES), Scaling(0, 1, 0, 1))
    return Problem(data, prior, np.array([inverse_temperature]), cooling_sweeps=0)


def departures(sampler, problem, prior_name="default", draws=5000):
    """z-scores of the draws against the prior, worked out here from its definition."""
    count_prior = stats.nbinom(problem.prior.rate_shape, 1 - 1 / (1 + problem.prior.rate_rate))
    chains = Chains([sampler.init(problem, 32 if count_prior.mean() < 5 else 96)] * 4, seed=0)
    chains = run_chains(sampler, problem, chains, draws=100, keep=False).chains
    drawn = run_chains(sampler, problem, chains, draws=draws, thin=2).draws.parameters
    prior, (items, count), active = problem.prior, drawn.features, np.asarray(drawn.features.active)
    low, high = prior.min_log_width, prior.max_log_width
    if prior_name == "default":
        width_share = (items.log_width - low) / (high - low)
    elif prior_name == "wavelet":
        scales = stats.truncpareto(ZETA - 1, np.exp(high - low), scale=np.exp(-high))
        width_share = scales.sf(np.exp(-items.log_width))
    else:
        cdf = stats.expon(scale=0.1).cdf
        width_share = (cdf(np.exp(items.log_width)) - cdf(np.exp(low))) / (
            cdf(1) - cdf(np.exp(low))
        )

    def excess(values, expected, among=True):
        return z_score(np.where(active & among, values - expected, 0).sum(-1), 0)

    kernels, free = len(sampler.kernels), items.site is None or items.site == FREE
    standard = np.abs(items.coefficient / drawn.coefficient_sd[..., None])
    size_share = (stats.halfcauchy if sampler.cauchy else stats.halfnorm).cdf(standard)

    centre_share = np.interp(items.centre, prior.centre_knots, np.linspace(0, 1, 33))
    usual = range(int(count_prior.ppf(0.05)), int(count_prior.ppf(0.95)))
    scores = {f"J = {j}": z_score(count == j, count_prior.pmf(j)) for j in usual}
    scores |= {f"kernel {k}": excess(items.kernel == k, 1 / kernels) for k in range(kernels)}
    scores |= {f"width < {q}": excess(width_share < q, q) for q in (0.1, 0.5, 0.9)}
    scores |= {f"centre < {q}": excess(centre_share < q, q, free) for q in (0.1, 0.5, 0.9)}
    scores |= {f"size < {q}": excess(size_share < q, q) for q in (0.1, 0.5, 0.9, 0.98)}
    if prior_name == "wavelet":
        # Tied rows share one point mass.
        sites = np.unique(X)
        scores["on data"] = excess(~free, SHARE_ON_DATA)
        scores |= {f"site {i}": excess(items.site == i, 1 / 11, ~free) for i in range(11)}
        np.testing.assert_allclose(items.centre[active & ~free], sites[items.site[active & ~free]])
    scores |= {
        "J": z_score(count, count_prior.mean()),
        "M": z_score(drawn.rate, count_prior.mean()),
        "intercept": z_score((drawn.intercept / prior.intercept_sd) ** 2, 1),
        "sigma": z_score(drawn.sigma**-2, 1),
    }
    if not sampler.cauchy:
        scores["coefficients"] = excess(standard**2, 1)
    if prior_name != "thesis":
        scores["coefficient_sd"] = z_score(drawn.coefficient_sd**-2, 2 / prior.coefficient_sd.scale)
        scores["probabilities"] = z_score(
            (drawn.kernel_probabilities**2).sum(-1), 2 / (kernels + 1)
        )
    if sampler.noise == "ar1":
        rho = np.exp(drawn.log_autocorrelation)
        scores |= {f"rho < {q}": z_score(rho < q, q) for q in (0.2, 0.5, 0.9)}
    return {name: round(float(z), 1) for name, z in scores.items() if not abs(z) < LIMIT}


@pytest.mark.quick
@pytest.mark.parametrize("prior", ["default", "thesis"])
def test_with_the_likelihood_off_the_prior_comes_back(prior):
    assert departures(CurveSampler(KERNELS), make_problem(prior, 0.0), prior) == {}


@pytest.mark.parametrize(
    ("noise", "prior", "learn_sigma"),
    [
        pytest.param("gaussian", "default", True, marks=pytest.mark.quick),
        ("gaussian", "thesis", False),
        ("student", "default", True),
        ("ar1", "default", True),
        ("ar1", "default", False),
    ],
)
def test_geweke(noise, prior, learn_sigma):
    problem = make_problem(prior, 1.0, learn_sigma)
    assert departures(Resimulating(KERNELS, noise), problem, prior) == {}


@pytest.mark.parametrize(("base", "power"), [(CurveSampler, 0.0), (Resimulating, 1.0)])
def test_both_checks_catch_the_birth_ratio_as_printed_in_the_thesis(monkeypatch, base, power):
    # M / J, with J = 0 spared so that the chain still looks plausible.
    monkeypatch.setattr(
        _reversible_jump, "log_poisson_ratio", lambda rate, j: jnp.log(rate / jnp.maximum(j, 1))
    )
    assert (
        departures(compiled_afresh(base)(KERNELS), make_problem("default", power))["J"] > 2 * LIMIT
    )


@pytest.mark.parametrize(
    ("base", "power", "noise", "cauchy"),
    [
        (CurveSampler, 0.0, "gaussian", False),
        (CurveSampler, 0.0, "gaussian", True),
        pytest.param(Resimulating, 1.0, "gaussian", False, marks=pytest.mark.quick),
        (Resimulating, 1.0, "ar1", True),
    ],
)
def test_the_wavelet_sampler_keeps_the_prior(base, power, noise, cauchy):
    problem = make_problem("wavelet", power)
    if cauchy and power:
        # Data drawn from a coefficient let it move by about sigma a step. At the usual scale that
        # is too slow to reach the Cauchy's tails in this many steps.
        small = ScalePrior(2.0, 0.02, 0.1, True)
        problem = problem._replace(prior=problem.prior._replace(coefficient_sd=small))
    assert departures(base(WAVELETS, noise, cauchy), problem, "wavelet") == {}


def test_geweke_catches_a_guided_birth_taken_for_a_draw_from_the_prior(monkeypatch):
    monkeypatch.setattr(_guided, "log_prior_over_placement", lambda *_: 0.0)
    sampler = compiled_afresh(Resimulating)(WAVELETS)
    assert departures(sampler, make_problem("wavelet", 1.0), "wavelet")


# About 25 features, so that some sweeps take all of x and others a window. Wavelets often tie.
CROWDED = 50.0, 2.0


@pytest.mark.parametrize(("kernels", "prior"), [(KERNELS, "default"), (WAVELETS, "wavelet")])
def test_geweke_with_more_features_than_a_window_holds(kernels, prior):
    problem = make_problem(prior, 1.0, count=CROWDED)
    assert departures(Resimulating(kernels), problem, prior) == {}


def test_the_prior_is_lost_if_the_choice_of_window_is_ignored(monkeypatch):
    monkeypatch.setattr(_window, "_draws_between", lambda numbers, start, stop: 1 + 0 * start)
    sampler = compiled_afresh(CurveSampler)(KERNELS)
    assert "J" in departures(sampler, make_problem("default", 0.0, count=CROWDED), draws=1000)


def drift_under_box_moves(monkeypatch, copies=3000):
    """z-scores of what one sweep of box moves changes in exact draws from the prior.

    Amid ordinary births and deaths, an error in these moves would be all but repaired.
    """
    monkeypatch.setattr(_moves, "BOX_MOVE_PROBABILITY", 1.0)
    monkeypatch.setattr(_moves, "KERNEL_CHANGE_PROBABILITY", 0.0)
    problem, rng = make_problem("default", 0.0), np.random.default_rng(0)
    prior = problem.prior._replace(spacing=0.02)
    problem = jax.tree.map(jnp.asarray, problem._replace(prior=prior))
    sampler, size = CurveSampler((_boxes.BOX, _boxes.STEP)), (copies, 64)
    items = Feature(
        centre_quantile(problem.prior, jnp.asarray(rng.uniform(size=size))),
        rng.uniform(prior.min_log_width, prior.max_log_width, size),
        (rng.uniform(size=size) < rng.uniform(size=(copies, 1))).astype(int),
        np.zeros(size),
    )
    before = Padded(items, rng.poisson(rng.gamma(prior.rate_shape, 1 / prior.rate_rate, copies)))
    start = jax.tree.map(jnp.asarray, sampler.init(jax.device_get(problem), size[1]).chain)

    def sweep(inputs):
        key, features = inputs
        replica = start._replace(parameters=start.parameters._replace(features=features))
        return sampler.sweep(problem, key, replica, 0.0)[0].parameters.features

    def describe(features):
        each, active = jax.device_get(features.items), np.asarray(features.active)
        boxes, steps = active & (each.kernel == 0), active & (each.kernel == 1)
        right = np.where(active, each.centre + boxes * np.exp(each.log_width), np.nan)
        totals = {
            "boxes": boxes,
            "steps": steps,
            "box width": boxes * each.log_width,
            "step width": steps * each.log_width,
            "centre": active * each.centre,
            "shared edges": (np.abs(right[..., None] - right[:, None]) < 0.02).sum(-1) - active,
        }
        return {name: values.sum(1) for name, values in totals.items()}

    keys = jax.random.split(jax.random.key(0), copies)
    first, second = describe(before), describe(jax.lax.map(sweep, (keys, before)))
    assert np.mean(first["boxes"] != second["boxes"]) > 0.1
    scores = {name: stats.ttest_rel(second[name], first[name]).statistic for name in first}
    return {name: z for name, z in scores.items() if not abs(z) < LIMIT}


def test_box_moves_keep_the_prior(monkeypatch):
    assert drift_under_box_moves(monkeypatch) == {}


@pytest.mark.parametrize("move", ["split_or_merge", "rehang"])
def test_a_box_move_taken_for_symmetric_loses_the_prior(monkeypatch, move):
    right = getattr(_boxes, move)

    def wrong(*arguments):
        proposed, log_ratio = right(*arguments)
        return proposed, jnp.where(jnp.isfinite(log_ratio), 0, log_ratio)

    monkeypatch.setattr(_boxes, move, wrong)
    assert drift_under_box_moves(monkeypatch)
