"""The ELBO against the plain log-density, and every update and move against the ELBO."""

from functools import partial

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from helpers import only_quick
from scipy import stats

from jaxbayes.infer import Padded
from jaxbayes.models.curves._data import Scaling, device_data, read_series
from jaxbayes.models.curves._model import FREE, Feature, Parameters, log_density
from jaxbayes.models.curves._prior import make_prior
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.variational import _ascent, _family, _grid, _search
from jaxbayes.models.curves.variational._draws import joint_coefficients
from jaxbayes.models.curves.variational._family import Approximation, Factor, Gamma

pytestmark = pytest.mark.usefixtures("unoptimised")
KERNELS = resolve_dictionary(["haar", "laplace", "step", "sym4"])
ROWS, COUNT, CAPACITY = 30, 6, 8
CASES = {
    "default": ("gaussian", "default", False, False),
    "known-ar1": ("ar1", "thesis", False, True),
    "student": ("student", "default", False, False),
    "wavelet-cauchy": ("ar1", "wavelet", True, False),
}


@pytest.fixture(autouse=True)
def float64():
    with jax.enable_x64():
        yield


def make_case(name):
    """A model and a q that is far from any optimum, with much doubt about the kernels."""
    noise, prior_name, cauchy, known = CASES[name]
    rng = np.random.default_rng(0)
    x = np.r_[0, np.sort(rng.uniform(size=ROWS - 2)), 1]
    y = np.sin(7 * x) + (x > 0.5) + 0.3 * rng.normal(size=ROWS)
    data = device_data(read_series(x, y, rng.uniform(0.5, 2, ROWS)), Scaling(0, 1, 0, 1))
    prior = make_prior(prior_name, x, y, "gaussian", known_noise=known)._replace(intercept_sd=2.0)
    factors = Factor(
        *rng.uniform([0, -2.5], [1, -1], (CAPACITY, 2)).T,
        rng.dirichlet(np.ones(len(KERNELS)), CAPACITY),
        rng.normal(size=CAPACITY),
        rng.uniform(0.02, 0.1, CAPACITY),
        rng.uniform(0.5, 2, CAPACITY) if cauchy else None,
    )
    weights = rng.uniform(0.5, 1.3, len(data.x)) if noise == "student" else None
    hyperparameters = Gamma(12.0, 9.0), Gamma(6.0, 10.0), rng.uniform(2, 5, len(KERNELS))
    q = Approximation(Padded(factors, COUNT), 0.2, 0.05, *hyperparameters, np.log(0.4), weights)
    return noise, *jax.tree.map(jnp.asarray, (data, prior, q))


@partial(jax.jit, static_argnums=0)
def elbo(noise, data, prior, q):
    return _family.elbo(noise, data, prior, q, _family.misfit_of(KERNELS, data, q))


def monte_carlo_elbo(noise, data, prior, q, size=40_000):
    """The mean and standard error of log p - log q, with draws and densities from SciPy."""
    data, prior, q = jax.device_get((data, prior, q))
    rng, each, log_q = np.random.default_rng(1), q.features.items, np.zeros(size)

    def draw(distribution, *shape, used=slice(None)):
        values = distribution.rvs((size, *shape), random_state=rng)
        log_q[:] += distribution.logpdf(values).reshape(size, -1)[:, used].sum(1)
        return values

    def scale(prior, q):
        variance = stats.invgamma(q.shape, scale=q.rate)
        return np.sqrt(draw(variance)) if prior.learn else np.full(size, prior.start)

    active = slice(COUNT)
    kernel = np.stack([rng.choice(len(p), size, p=p) for p in each.kernel_probabilities], 1)
    log_q += np.log(each.kernel_probabilities[np.arange(CAPACITY), kernel])[:, active].sum(1)
    probabilities = np.full((size, len(KERNELS)), 1 / len(KERNELS))
    if prior.learn_kernels:
        probabilities = stats.dirichlet.rvs(q.kernel_counts, size, rng)
        log_q += stats.dirichlet.logpdf(probabilities.T, q.kernel_counts)
    cauchy = each.precision is not None
    features = Feature(
        *(np.tile(column, (size, 1)) for column in each[:2]),
        kernel,
        draw(stats.norm(each.mean, np.sqrt(each.variance)), CAPACITY, used=active),
        np.full(kernel.shape, FREE),
        draw(stats.expon(scale=each.precision), CAPACITY, used=active) if cauchy else None,
    )
    parameters = Parameters(
        Padded(features, np.full(size, COUNT)),
        draw(stats.norm(q.intercept_mean, np.sqrt(q.intercept_variance))),
        scale(prior.sigma, q.noise_precision),
        np.full(size, q.log_autocorrelation),
        draw(stats.gamma(prior.rate_shape + COUNT, scale=1 / (prior.rate_rate + 1))),
        probabilities,
        scale(prior.coefficient_sd, q.coefficient_precision),
    )
    scales = np.tile(data.inverse_scale, (size, 1))
    if noise == "student":
        weights = draw(stats.gamma(2, scale=q.weights[:ROWS] / 2), ROWS)
        log_q -= stats.gamma.logpdf(weights, 1.5, scale=1 / 1.5).sum(1)
        scales[:, :ROWS] *= np.sqrt(weights)
        noise = "gaussian"

    def log_p(scales, parameters):
        # A cell holds sites as well as free centres, so q does not tell the two apart.
        cells = jax.tree.map(jnp.asarray, prior._replace(sites=None))
        return log_density(KERNELS, noise, data._replace(inverse_scale=scales), cells, parameters)

    cells = np.minimum(2 * np.maximum(np.exp(each.log_width[active]), prior.spacing), 1)
    terms = np.asarray(jax.jit(jax.vmap(log_p))(scales, parameters)) - log_q + np.log(cells).sum()
    return terms.mean(), stats.sem(terms)


@pytest.mark.parametrize("name", only_quick(CASES, "default"))
def test_the_elbo_matches_a_monte_carlo_estimate(name):
    case = make_case(name)
    estimate, error = monte_carlo_elbo(*case)
    assert error < 0.4
    assert elbo(*case) == pytest.approx(estimate, abs=4 * error)


@pytest.mark.quick
def test_the_estimate_catches_the_thesis_leaving_out_the_variance_of_the_kernel():
    _, data, _, q = case = make_case("default")
    each = q.features.items

    def as_printed():
        means = _family.average(each, _family.shapes(KERNELS, each.centre, each.log_width, data.x))
        variance = q.intercept_variance + (each.variance[:, None] * means**2)[:COUNT].sum(0)
        return _family.elbo(*case, _family.misfit_of(KERNELS, data, q)._replace(variance=variance))

    estimate, error = monte_carlo_elbo(*case)
    assert jax.jit(as_printed)() > estimate + 20 * error


def curve_of(noise, data, prior, q):
    given = _family.expected(noise, data, prior, q)
    residuals = given.whiten(_family.misfit_of(KERNELS, data, q).mean)
    return given, _ascent.Curve(q.features, q.intercept_mean, residuals)


def coordinate_updates(noise, data, prior):
    def one_feature(update, q, slot):
        given, curve = curve_of(noise, data, prior, q)
        old = q.features.get(slot)
        values = [given.whiten(a) for a in _family.shapes(KERNELS, *old[:2], data.x)]
        new, _ = update(given, values, old, curve.residuals)
        return q._replace(features=q.features.put(slot, new))

    def whole_curve(q, slot):
        curve, variance = _ascent.update_curve(
            KERNELS, data.x, prior, *curve_of(noise, data, prior, q)
        )
        return q._replace(
            features=curve.features, intercept_mean=curve.intercept, intercept_variance=variance
        )

    return [
        partial(one_feature, _ascent.update_kernel),
        partial(one_feature, _ascent.update_coefficient),
        lambda q, _: _ascent.update_noise(
            noise, data, prior, q, _family.misfit_of(KERNELS, data, q)
        ),
        lambda q, _: _ascent.update_hyperparameters(prior, q),
        whole_curve,
    ]


@pytest.mark.parametrize("name", only_quick(CASES, "default"))
def test_no_update_lowers_the_elbo_and_they_stop_at_a_maximum(name):
    noise, data, prior, q = make_case(name)
    updates, bounds = [jax.jit(u) for u in coordinate_updates(noise, data, prior)], []
    for turn in range(400):
        for update in updates:
            bounds.append(elbo(noise, data, prior, q))
            q = update(q, turn % COUNT)
    assert np.diff(bounds).min() > -1e-9
    assert bounds[-1] > bounds[0] + 10

    best = elbo(noise, data, prior, q)
    assert max(elbo(noise, data, prior, near) for near in nudged(q)) < best + 1e-9


def nudged(q):
    """q with each array of variational parameters in turn changed a little, both ways."""
    rng, (leaves, structure) = np.random.default_rng(0), jax.tree.flatten(q)
    points = *q.features.items[:2], q.features.count, q.log_autocorrelation
    for i, leaf in enumerate(leaves):
        if any(leaf is point for point in points):
            continue
        direction = 1e-3 * rng.normal(size=leaf.shape)
        for changed in leaf * (1 + direction), leaf * (1 - direction):
            on_simplex = changed / changed.sum(1, keepdims=True) if leaf.ndim == 2 else changed
            yield structure.unflatten([*leaves[:i], on_simplex, *leaves[i + 1 :]])


@pytest.mark.parametrize("name", only_quick(CASES, "default"))
def test_a_moves_gain_is_the_change_in_the_elbo(name):
    noise, data, prior, q = make_case(name)
    given, curve = curve_of(noise, data, prior, q)
    propose = jax.jit(partial(_search.propose, KERNELS, data, prior, given))
    randomness, counts = _grid.draw_randomness(KERNELS, jax.random.key(0), 60), set()
    for i in range(60):
        moved, gain = propose(jax.tree.map(lambda a, i=i: a[i], randomness), curve, 5.0)
        after = q._replace(features=moved.features, intercept_mean=moved.intercept)
        change = elbo(noise, data, prior, after) - elbo(noise, data, prior, q)
        assert gain == pytest.approx(float(change), abs=1e-8)
        counts.add(int(moved.features.count))
    exact = curve_of(noise, data, prior, after)[1].residuals
    np.testing.assert_allclose(moved.residuals, exact, atol=1e-10)
    assert counts == {COUNT - 1, COUNT, COUNT + 1}


@pytest.mark.parametrize("name", only_quick(CASES, "default"))
def test_the_joint_normal_has_the_best_mean_and_the_elbos_curvature(name):
    noise, data, prior, q = make_case(name)

    def at(means):
        items = q.features.items._replace(mean=jnp.pad(means[:-1], (0, CAPACITY - COUNT)))
        moved = q._replace(features=q.features._replace(items=items), intercept_mean=means[-1])
        return elbo(noise, data, prior, moved)

    mean, factor = joint_coefficients(KERNELS, noise, *jax.device_get((data, prior, q)))
    hessian, gradient = jax.jit(jax.jacfwd(lambda m: (jax.jacfwd(at)(m),) * 2, has_aux=True))(mean)
    np.testing.assert_allclose(gradient, 0, atol=1e-8)
    np.testing.assert_allclose(factor @ factor.T, -hessian, atol=1e-8)
