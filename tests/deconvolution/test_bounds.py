"""Each ELBO against a Monte Carlo estimate that is written from the model, in SciPy."""

import jax
import numpy as np
import pytest
from benchmarks.problems.densities import BIMODAL, TWO_MODE_ERROR
from helpers import is_within_error, objectives_of
from scipy import special, stats

from jaxbayes.models.deconvolution._binning import likelihood_blocks
from jaxbayes.models.deconvolution._model import Prior
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Settings
from jaxbayes.models.deconvolution.collapsed import _ascent, _stochastic
from jaxbayes.models.deconvolution.conjugate import _mixture as conjugate
from jaxbayes.models.deconvolution.data._input import read_measurements
from jaxbayes.models.deconvolution.data._standardise import standardise
from jaxbayes.models.deconvolution.mean_field import _optimiser
from jaxbayes.models.deconvolution.mean_field._mixture_error_factor import basis
from jaxbayes.models.deconvolution.quadrature import _newton, _starts

pytestmark = pytest.mark.usefixtures("unoptimised")
DRAWS, SUBJECTS = 20_000, 30
# Not the default, whose empty slots have draws that underflow.
PRIOR = Prior(shape=2.0, rate=0.7, mean_count=0.4, concentration=1.5)


@pytest.fixture(autouse=True)
def in_float64():
    with jax.enable_x64(True):
        yield


def simulated(counts, known, error="gaussian"):
    rng = np.random.default_rng(0)
    subject = np.arange(SUBJECTS).repeat(np.resize(counts, SUBJECTS))
    y = BIMODAL.draw(rng, SUBJECTS)[subject] + 0.4 * TWO_MODE_ERROR.draw(rng, len(subject))
    sd = {"no": None, "shared": 0.5, "per row": rng.uniform(0.2, 0.7, len(y))}[known]
    return standardise(read_measurements(y, subject, sd), error, 0)


def never_falls(objectives):
    return objectives[-1] > objectives[0] + 0.5 and np.diff(objectives).min() > -1e-7


def weights_and_log_ratio(rng, concentration, prior):
    """Draws from a factor, and the log of the prior's density over the factor's."""
    weights = rng.dirichlet(concentration, DRAWS)
    flat = np.full(len(concentration), prior)
    return weights, stats.dirichlet.logpdf(weights.T, flat) - stats.dirichlet.logpdf(
        weights.T, concentration
    )


def gammas_and_log_ratio(rng, shape, rate, prior_shape, prior_rate, ceiling=np.inf):
    q, prior = stats.gamma(shape, scale=1 / rate), stats.gamma(prior_shape, scale=1 / prior_rate)
    draws = q.ppf(rng.random((DRAWS, np.size(shape))) * q.cdf(ceiling))
    ratio = prior.logpdf(draws) - prior.logcdf(ceiling) - q.logpdf(draws) + q.logcdf(ceiling)
    return draws, ratio.sum(1)


def mixture_and_log_ratio(rng, q, ceiling=np.inf):
    weights, ratio = weights_and_log_ratio(rng, q.concentration, PRIOR.concentration)
    precisions, more = gammas_and_log_ratio(rng, q.shape, q.rate, PRIOR.shape, PRIOR.rate, ceiling)
    factor = stats.norm(q.centre, (q.mean_count * precisions) ** -0.5)
    means = factor.rvs(random_state=rng)
    of_means = stats.norm.logpdf(means, 0, (PRIOR.mean_count * precisions) ** -0.5) - factor.logpdf(
        means
    )
    return weights, means, precisions**-0.5, ratio + more + of_means.sum(1)


def with_labels(terms):
    """From (draw, row, slot), under the labels' best factor."""
    shares = special.softmax(terms.mean(0), -1)
    return (shares * terms).sum((1, 2)) + special.entr(shares).sum()


def mixture_terms(values, weights, means, sds):
    return np.log(weights[:, None]) + stats.norm.logpdf(
        values[..., None], means[:, None], sds[:, None]
    )


def error_terms(rng, error, estimated, q, z):
    """For errors z in units of the rows' sds."""
    if error == "unknown":
        weights, ratio = weights_and_log_ratio(rng, 2 + np.exp(q.log_excess), 0.02)
        precisions, more = gammas_and_log_ratio(rng, q.shape, q.rate, 3, 0.5)
        factor = stats.multivariate_normal(q.z_mean, q.z_covariance)
        moments = factor.rvs(DRAWS, rng)
        ratio += more + stats.norm.logpdf(moments).sum(1) - factor.logpdf(moments)
        return ratio + with_labels(
            mixture_terms(z, weights, moments @ basis().T / weights, precisions**-0.5)
        )
    rate, ratio = gammas_and_log_ratio(rng, q.shape, q.rate, 0.1, 0.1) if estimated else (1, 0)
    law = stats.laplace(0, 0.5**0.5 / rate) if error == "laplace" else stats.norm(0, rate**-0.5)
    return ratio + law.logpdf(z).sum(1)


def mean_field(error, known, anneal=False):
    data = simulated([1, 4, 3], known, error)
    options = Settings(error, "mean-field", 0, "constant", 3, anneal, 1, 1, 1)
    optimiser, problem, (start,) = _optimiser.set_up(data, options)
    return data.subjects, optimiser, problem._replace(prior=PRIOR), start


@pytest.mark.parametrize(
    ("error", "known"),
    [
        ("gaussian", "per row"),
        pytest.param("gaussian", "no", marks=pytest.mark.quick),
        ("laplace", "per row"),
        ("laplace", "no"),
        ("unknown", "no"),
    ],
)
def test_mean_field(error, known):
    subjects, optimiser, problem, start = mean_field(error, known)
    objectives, state = objectives_of(optimiser, problem, start, 60)
    assert never_falls(objectives)

    (members, values, q), rng = state.position, np.random.default_rng(1)
    *drawn, ratio = mixture_and_log_ratio(rng, conjugate.posterior(PRIOR, members))
    factor = stats.norm(subjects.means + values.shift[:SUBJECTS], values.variance[:SUBJECTS] ** 0.5)
    x = factor.rvs((DRAWS, SUBJECTS), rng)
    z = (subjects.y - x[:, subjects.owners]) / subjects.row_sds
    estimates = ratio + with_labels(mixture_terms(x, *drawn)) - factor.logpdf(x).sum(1)
    estimates += error_terms(rng, error, known == "no", q, z) - np.log(subjects.row_sds).sum()
    assert is_within_error(
        estimates, jax.jit(optimiser.update)(problem, None, state.position, 60)[1]
    )


def test_annealed_mean_field_rises_at_each_temperature():
    _, optimiser, problem, position = mean_field("gaussian", "shared", anneal=True)
    update = jax.jit(optimiser.update)
    for step in 0, 150:
        objectives = []
        for _ in range(30):
            position, objective = update(problem, None, position, step)
            objectives.append(objective)
        assert np.diff(objectives).min() > -1e-7


def collapsed(cooling=0):
    subjects = simulated([1], "shared").subjects
    start = conjugate.random_members(np.random.default_rng(0), subjects, 3, 3)
    return _ascent.Problem(
        np.ones(SUBJECTS), subjects.y, PRIOR, 1 / subjects.variances[0], cooling
    ), start


@pytest.mark.quick
def test_collapsed():
    problem, start = collapsed()
    objectives, state = objectives_of(_ascent.Collapsed(), problem, start, 60)
    assert never_falls(objectives)
    q = conjugate.posterior(PRIOR, state.position)
    *drawn, ratio = mixture_and_log_ratio(np.random.default_rng(1), q, problem.ceiling)
    estimates = ratio + with_labels(mixture_terms(problem.y, *drawn))
    _, elbo = jax.jit(_ascent.update)(problem, None, state.position, 60)
    assert is_within_error(estimates, elbo)


@pytest.mark.quick
def test_tempering_raises_the_factors_to_a_power():
    q, rng = conjugate.posterior(PRIOR, collapsed()[1]), np.random.default_rng(0)
    weights, means, precisions = rng.dirichlet(np.ones(3), 5), *rng.uniform(0.2, 2, (2, 5, 3))

    def log_density(q):
        of_means = stats.norm.logpdf(means, q.centre, (q.mean_count * precisions) ** -0.5)
        of_precisions = stats.gamma.logpdf(precisions, q.shape, scale=1 / q.rate)
        return stats.dirichlet.logpdf(weights.T, q.concentration) + (of_means + of_precisions).sum(
            1
        )

    assert np.ptp(log_density(conjugate.tempered(q, 0.3)) - 0.3 * log_density(q)) < 1e-9


def test_stochastic_steps_end_near_the_full_fit():
    problem, start = collapsed()
    rows = np.arange(SUBJECTS)
    batches = _stochastic.Minibatches(
        problem.y, rows, rows * 0 + 1, SUBJECTS, PRIOR, problem.ceiling
    )
    _, full = objectives_of(_ascent.Collapsed(), problem, start, 300)
    _, noisy = objectives_of(_stochastic.Stochastic(), batches, start, 4000)
    elbo = jax.jit(_ascent.update)(problem, None, noisy.position, 0)[1]
    assert float(elbo) == pytest.approx(full.objective, abs=0.05)
    assert noisy.position.count.sum() == pytest.approx(SUBJECTS)


def quadrature(error="gaussian"):
    subjects = simulated([1], "per row", error).subjects
    problem = _newton.Problem(likelihood_blocks(subjects, Noise(error)), PRIOR, np.zeros(4))
    start = _starts.starting_position(np.array([[0.5, -1, 0.7], [0.5, 1, 0.7]]), 3, subjects)
    return subjects, problem, start


def elbo_after(steps, problem, factors):
    moved = _newton._moved(factors, steps.reshape(3, 6))
    return _newton._compare(problem, jax.tree.map(lambda a: a[None], moved))[0]


elbo_slopes = jax.jit(jax.grad(elbo_after))


@pytest.mark.quick
def test_quadrature():
    subjects, problem, start = quadrature()
    objectives, state = objectives_of(_newton.Newton(), problem, start, 25)
    # It refuses any step that would fall. So the test is that it takes steps, and to a maximum.
    assert np.diff(objectives[:3]).min() > 0
    assert objectives[-1] > objectives[0] + 0.5
    assert np.abs(elbo_slopes(np.zeros(18), problem, state.position.factors)).max() < 1e-3

    rng, (_, counts, centre, root) = np.random.default_rng(1), state.position.factors
    weights, ratio = weights_and_log_ratio(rng, 1.5 + np.r_[counts[:2], 0, 0], 1.5)
    factors = [stats.multivariate_normal(centre[k], root[k] @ root[k].T) for k in range(2)]
    points = np.stack([factor.rvs(DRAWS, rng) for factor in factors], 1)
    means, variances = points[..., 0], np.exp(2 * points[..., 1])
    priors = stats.invgamma.logpdf(variances, PRIOR.shape, scale=PRIOR.rate) + np.log(2 * variances)
    priors += stats.norm.logpdf(means, 0, (variances / PRIOR.mean_count) ** 0.5)
    ratio += priors.sum(1) - sum(factors[k].logpdf(points[:, k]) for k in range(2))
    sds = (variances[:, None] + subjects.variances[:, None]) ** 0.5
    terms = np.log(weights[:, None, :2]) + stats.norm.logpdf(
        subjects.y[:, None], means[:, None], sds
    )
    assert is_within_error(ratio + with_labels(terms), state.objective)


def test_the_newton_derivatives_match_autodiff():
    _, problem, start = quadrature()
    at = np.zeros(18), problem, start.factors
    gradient, curvature = jax.jit(_newton._derivatives)(problem, start.factors)
    np.testing.assert_allclose(gradient, elbo_slopes(*at), atol=1e-8)
    exact = np.ix_(*[[1, 2, 3, 4, 5, 7, 8, 9, 10, 11]] * 2)
    hessian = np.array(jax.jit(jax.hessian(elbo_after))(*at))
    np.testing.assert_allclose(np.array(curvature)[exact], -hessian[exact], atol=1e-8)
