"""Special functions and likelihoods against numerical integration, in float32."""

import itertools

import jax
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import integrate, special, stats

from jaxbayes.io._rounding import resolution
from jaxbayes.models.deconvolution._binning import binned, likelihood_blocks
from jaxbayes.models.deconvolution._denoise import denoise
from jaxbayes.models.deconvolution._density import normalised
from jaxbayes.models.deconvolution._model import log_normal_laplace
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution.conjugate import _truncated_gamma
from jaxbayes.models.deconvolution.data._subjects import Subjects

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]
SHAPES, RATES = [0.05, 0.6, 3, 40, 2e3, 5e5], [1e-3, 0.1, 3, 45, 1990, 5e5, 1e9]


def mixture(weights, means, sds):
    return normalised(*(np.array([[part]], float) for part in (weights, means, sds)))


def log_integral(log_function, peak, lower, upper):
    """With breaks at every distance from the peak, so that no scale is missed."""
    offsets = np.geomspace(1e-9, 1e7, 65)
    breaks = np.unique(np.clip(peak + np.r_[-offsets, 0, offsets], lower, upper))
    points, weights = np.polynomial.legendre.leggauss(40)
    halves = np.diff(breaks)[:, None] / 2
    nodes = (breaks[:-1, None] + halves * (1 + points)).ravel()
    terms = log_function(nodes) + np.log(halves * weights).ravel()
    return special.logsumexp(terms), nodes, special.softmax(terms)


def test_truncated_gamma_moments():
    shapes, rates = np.array(list(itertools.product(SHAPES, RATES))).T
    found = np.array(jax.jit(_truncated_gamma.moments)(shapes, rates))
    assert found.dtype == np.float32
    for a, c, (log_normaliser, mean, mean_log) in zip(shapes, rates, found.T, strict=True):
        total, v, shares = log_integral(
            lambda v, a=a, c=c: a * v - c * np.exp(v), min(np.log(a / c), 0), -np.inf, 0
        )
        assert log_normaliser == pytest.approx(total, rel=1e-5, abs=1e-5)
        assert mean == pytest.approx(shares @ np.exp(v), rel=2e-5)
        assert mean_log == pytest.approx(shares @ v, rel=1e-4)


def test_truncated_gamma_draws_have_those_moments():
    shapes, rates = np.array([0.6, 40, 40, 5e3]), np.array([0.1, 45, 900, 1e2])
    draws = _truncated_gamma.draw(np.random.default_rng(0), shapes, rates, 40_000)
    expected = _truncated_gamma.moments(shapes, rates).mean_log
    np.testing.assert_allclose(np.log(draws).mean(0), expected, rtol=0.02)


def test_the_normal_laplace_density_far_into_its_tails():
    cases = np.array(list(itertools.product([0, -0.7, 6, 40, -900], [0.01, 1, 30], [1e-3, 0.2, 5])))
    found = jax.jit(log_normal_laplace)(*cases.T)
    for (d, sd, b), value in zip(cases, np.array(found), strict=True):
        joint = lambda u, d=d, sd=sd, b=b: stats.norm.logpdf(d - u, 0, sd) - abs(u) / b  # noqa: E731
        peak = np.sign(d) * max(abs(d) - sd**2 / b, 0)
        sides = [log_integral(joint, peak, *ends)[0] for ends in ((-np.inf, 0), (0, np.inf))]
        assert value == pytest.approx(np.logaddexp(*sides) - np.log(2 * b), rel=1e-5, abs=2e-5)
    bends = jax.jit(jax.vmap(jax.hessian(log_normal_laplace, 1)))(*cases.T)
    assert np.isfinite(bends).all()


@pytest.mark.parametrize("sd", [0.01, 0.6])
def test_the_gridded_likelihood_of_laplace_replicates(sd):
    rng, counts = np.random.default_rng(0), np.tile([1, 2, 5], 4)
    y = rng.normal(size=12).repeat(counts) + rng.laplace(0, sd / 2**0.5, counts.sum())
    subjects = Subjects(y, np.array(sd), counts)
    rows = jax.tree.map(lambda a: a[0], likelihood_blocks(subjects, Noise("laplace")))
    means, sds = np.array([0.3, -0.5]), np.array([1.2, 0.6])
    found = np.array(rows.log_density(means, np.log(sds)))[:, :12]
    x = np.linspace(-9, 9, 200_001)
    likelihoods = subjects.total(stats.laplace.logpdf(y[:, None] - x, 0, sd / 2**0.5))
    exact = np.log(
        stats.norm.pdf(x, means[:, None], sds[:, None]) @ special.softmax(likelihoods, 1).T
    )
    np.testing.assert_allclose(found, exact, atol=0.01, rtol=0.003)


@settings(deadline=None, max_examples=25, derandomize=True)
@given(st.integers(0, 99), st.floats(0.05, 3), st.sampled_from([0, 1e5]), st.booleans())
def test_binning_keeps_the_first_two_moments(seed, sd, outlier, unequal):
    rng = np.random.default_rng(seed)
    y = np.r_[rng.normal(size=20_000), outlier]
    variances = sd**2 * (rng.choice([1, 2, 4], len(y)) if unequal else np.ones(len(y)))
    weight, centres, left = binned(y, variances)
    assert len(weight) < 2000
    assert weight.sum() == pytest.approx(len(y))
    assert weight @ centres == pytest.approx(y.sum(), abs=1e-6)
    assert weight @ (centres**2 + left) == pytest.approx((y**2 + variances).sum(), abs=1e-3)


def test_denoising_matches_the_normal_formula():
    y, sds = np.array([0.0, 1.5, -4, 2, 9, 0.7]), np.array([0.5, 0.02, 1, 30, 0.3, 0])
    rows = denoise(
        Subjects(y, sds, np.ones(6, int)),
        mixture([1], [0.2], [1.1]),
        Noise("gaussian"),
        [0.05, 0.95],
    )
    pull = sds**2 / (sds**2 + 1.1**2)
    mean, spread = y + pull * (0.2 - y), 1.1 * pull**0.5
    exact = mean[:, None] + spread[:, None] * [0, -1.644854, 1.644854]
    assert (np.abs(rows - exact) <= 0.015 * spread[:, None]).all()


def test_denoising_under_a_skewed_error_and_two_modes():
    density, shape = (
        mixture([0.5, 0.5], [-1, 1], [0.1, 0.6]),
        mixture([0.8, 0.2], [-0.4, 1.6], [0.4, 1]),
    )
    y, x = np.array([-0.2, 0.9, -1.5]), np.linspace(-6, 6, 100_001)
    (row,) = denoise(
        Subjects(y, np.array(0.8), np.array([3])), density, Noise("unknown", shape), [0.25]
    )
    heights = density.pdf(x) * np.prod([shape.pdf((each - x) / 0.8) for each in y], 0)
    running = integrate.cumulative_trapezoid(heights, x, initial=0)
    exact = np.average(x, weights=heights), np.interp(0.25 * running[-1], running, x)
    np.testing.assert_allclose(row, exact, atol=0.003)


def test_rounding_and_heaps_are_found_and_a_point_mass_is_not():
    rng = np.random.default_rng(0)
    x = rng.normal(100, 15, 2000)
    assert resolution(x) == 0
    assert resolution(np.where(rng.random(2000) < 0.4, 0, x)) == 0
    assert resolution(2 * np.round(x / 2)) == 2
    assert resolution(np.where(rng.random(2000) < 0.6, 5 * np.round(x / 5), np.round(x))) == 5
    assert resolution(np.where(rng.random(2000) < 0.6, 5 * np.round(x / 5), x)) == 5
    assert resolution(np.round(rng.normal(0, 3, 100_000))) == 1
