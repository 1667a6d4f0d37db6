"""`expected_size` and `slab_scale`, against a quadrature that shares no code with the package."""

import itertools
import json
import zipfile

import numpy as np
import pytest
from benchmarks.problems.regressions import simulate
from scipy import special, stats

import jaxbayes as jb

PRIORS = [(0.3, 0.02), (1.6, 8.0)]


@pytest.fixture(scope="module")
def data():
    x, y, _ = simulate(2, 0.5, 0, rows=10, true=2, noise=8.0)
    return stats.zscore(x), stats.zscore(y)


def by_quadrature(x, y, expected_size, slab_scale):
    """Each column's probability. Effects lie on a grid that is finest near 0."""
    steps, sigma = np.linspace(-8, 8, 161), np.geomspace(0.1, 5, 60)
    grid, widths = np.sinh(steps) / 200, np.cosh(steps) / 2000
    rates = np.geomspace(1e-4, 1e3, 200)
    chances = stats.expon.pdf(rates, scale=1 / slab_scale) * rates * np.log(rates[1] / rates[0])
    slab = stats.laplace.pdf(grid[:, None], scale=1 / rates) * widths[:, None]
    spike = np.outer(steps == 0, np.ones(len(rates)))
    fitted = grid[:, None, None] * x[:, 0] + grid[:, None] * x[:, 1]
    misfit = (y @ y) / sigma**2 - 2 * (fitted @ y)[..., None] / sigma
    misfit += (fitted**2).sum(-1, keepdims=True)
    likelihood = (np.exp(-misfit / 2) / sigma ** (len(y) - 1)).sum(-1)
    count = stats.betabinom(2, 1, 2 / expected_size - 1)
    assert count.mean() == pytest.approx(expected_size)
    models = np.array(list(itertools.product([0, 1], repeat=2)))
    masses = [
        count.pmf(a + b) / special.comb(2, a + b)
        * (likelihood * (((spike, slab)[a] * chances) @ (spike, slab)[b].T)).sum()
        for a, b in models
    ]  # fmt: skip
    return masses @ models / sum(masses)


@pytest.mark.parametrize("method", ["exact", "collapsed", "mcmc"])
@pytest.mark.parametrize(("size", "scale"), PRIORS)
def test_probabilities_match_quadrature(data, method, size, scale):
    expected = by_quadrature(*data, size, scale)
    for other in (2 / 3, scale), (size, 1):
        assert np.abs(by_quadrature(*data, *other) - expected).max() > 0.05
    options = {} if method == "exact" else {"sweeps": 200}
    fit = jb.select_variables(*data, method, expected_size=size, slab_scale=scale, **options)
    np.testing.assert_allclose(fit.inclusion_probabilities, expected, atol=0.012)


def test_the_default_is_a_size_just_under_one_and_a_scale_of_one(data):
    default, given = (
        jb.select_variables(*data, "exact", **prior).inclusion_probabilities
        for prior in ({}, {"expected_size": 2 / 3, "slab_scale": 1})
    )
    np.testing.assert_allclose(given, default)


def test_a_saved_fit_keeps_the_prior_and_a_default_one_has_the_old_header(data, tmp_path):
    fit = jb.select_variables(*data, "exact", expected_size=np.int64(1), slab_scale=np.float32(2))
    fit.save(tmp_path / "fit")
    settings = jb.load(tmp_path / "fit").summary()["settings"]
    assert (settings["expected_size"], settings["slab_scale"]) == (1, 2)
    jb.select_variables(*data, "exact").save(tmp_path / "fit")
    with zipfile.ZipFile(tmp_path / "fit") as archive:
        saved = json.loads(archive.read("header.json"))["settings"]
    assert saved.keys().isdisjoint(["expected_size", "slab_scale"])


def test_a_checkpoint_resumes_under_its_own_prior_alone(data, tmp_path):
    def fit(**prior):
        return jb.select_variables(*data, sweeps=200, checkpoint=tmp_path, **prior).coefficients

    first = fit(expected_size=1, slab_scale=2)
    np.testing.assert_array_equal(fit(expected_size=1, slab_scale=2), first)
    with pytest.raises(jb.InputError, match=r"`slab_scale` = 2\.0, and this run has None"):
        fit(expected_size=1)


@pytest.mark.quick
@pytest.mark.parametrize("name", ["expected_size", "slab_scale"])
@pytest.mark.parametrize("value", [0, -1, np.nan, np.inf, True, "2", [1.0]])
def test_a_bad_number_is_named(data, name, value):
    with pytest.raises(jb.InputError, match=f"{name} must be a number from"):
        jb.select_variables(*data, **{name: value})


@pytest.mark.quick
def test_the_expected_size_counts_only_the_columns_to_choose_among(data):
    with pytest.raises(jb.InputError, match=r"expected_size is 1, .* which is 1\. Lower"):
        jb.select_variables(*data, always=0, expected_size=1)
