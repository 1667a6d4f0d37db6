"""Geweke tests: a step, then new data from the model, must leave the prior as it is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import special, stats

from jaxbayes.models.deconvolution._model import GaussianError, Prior
from jaxbayes.models.deconvolution.data._rows import Rows
from jaxbayes.models.deconvolution.gibbs import _sampler
from jaxbayes.models.deconvolution.gibbs._variance_curve import Spline
from jaxbayes.models.deconvolution.quadrature import _newton, _refine

CHAINS, STEPS, SLOTS = 4000, 40, 3
PRIOR = Prior(shape=3.0, rate=1.5, mean_count=0.8, concentration=1.2)
OWNERS, SDS = np.array([0, 0, 0, 1, 1, 2, 3, 3]), np.array([0.5, 0.8, 0.3, 1, 0.6, 0.7, 0.4, 0.4])


def mixtures_from_prior(rng):
    variances = PRIOR.rate / rng.gamma(PRIOR.shape, size=(CHAINS, SLOTS))
    means = rng.normal(0, (variances / PRIOR.mean_count) ** 0.5)
    return _sampler.Mixture(
        rng.dirichlet(np.full(SLOTS, PRIOR.concentration), CHAINS), means, variances
    )


def from_prior(rng, spline, estimated):
    mixture = mixtures_from_prior(rng)
    labels = (rng.random((CHAINS, 4, 1)) > mixture.weights.cumsum(1)[:, None, :-1]).sum(-1)
    means, variances = (np.take_along_axis(a, labels, 1) for a in mixture[1:])
    size = len(spline.knots)
    bend_sds = (spline.bend_rate / rng.gamma(spline.bend_shape, size=(CHAINS, 1))) ** 0.5
    terms = rng.normal(size=(CHAINS, size)) * np.where(
        np.arange(size) < 2, spline.line_sd, bend_sds
    )
    # The terms are the level, the first slope and the changes of slope.
    heights = np.pad(
        terms[:, 1:].cumsum(1).cumsum(1) * np.diff(spline.knots[:2]).sum(), ((0, 0), (1, 0))
    )
    heights += terms[:, :1] - heights.mean(1, keepdims=True)
    return _sampler.State(mixture, labels, rng.normal(means, variances**0.5), estimated * heights)


def measured(key, state, spline, laplace):
    """New rows, given a state whose `shift` holds the true values themselves."""
    x = state.shift[OWNERS]
    noise = jax.random.laplace(key, (8,)) / 2**0.5 if laplace else jax.random.normal(key, (8,))
    log_factor = (
        jnp.interp(x, spline.knots, state.heights) if len(spline.knots) > 1 else state.heights
    )
    y = x + SDS * jnp.exp(log_factor) * noise
    means = jax.ops.segment_sum(y / SDS**2, OWNERS, 4) / np.bincount(OWNERS, SDS**-2)
    return Rows(
        means, jnp.ones(4), y - means[OWNERS], jnp.asarray(SDS), jnp.asarray(OWNERS), jnp.ones(8)
    )


def features(state):
    (weights, means, variances), x, labels = state.mixture, state.shift, state.labels
    own_means, own_variances = (np.take_along_axis(a, labels, 1) for a in (means, variances))
    return [
        weights.max(1),
        np.log(variances).mean(1),
        np.abs(means).mean(1),
        np.abs(x).mean(1),
        ((x - own_means) ** 2 / own_variances).mean(1),
        np.take_along_axis(weights, labels, 1).mean(1),
        state.heights.mean(1),
        np.abs(state.heights).mean(1),
        np.abs(np.diff(state.heights, 2)).sum(1),
    ]


@pytest.mark.parametrize(
    ("laplace", "estimated", "knots"),
    [(False, False, 1), (False, True, 1), (True, True, 1), (False, True, 5), (True, True, 5)],
)
def test_gibbs_passes_geweke(laplace, estimated, knots):
    spline = Spline(np.linspace(-1.5, 1.5, knots), line_sd=0.4, bend_shape=4.0, bend_rate=0.5)
    sampler, rng = _sampler.Gibbs(laplace, estimated), np.random.default_rng(0)

    def step(state, key):
        data_key, step_key = jax.random.split(key)
        rows = measured(data_key, state, spline, laplace)
        problem = _sampler.Problem(rows, PRIOR, spline._replace(knots=jnp.asarray(spline.knots)))
        state, _ = sampler.step(problem, step_key, state._replace(shift=state.shift - rows.means))
        return state._replace(shift=state.shift + rows.means), None

    start, fresh = (from_prior(rng, spline, estimated) for _ in range(2))
    keys = jax.random.split(jax.random.key(0), (CHAINS, STEPS))
    end = jax.device_get(jax.jit(jax.vmap(lambda *a: jax.lax.scan(step, *a)[0]))(start, keys))
    assert np.corrcoef(start.shift[:, 0], end.shift[:, 0])[0, 1] < 0.5
    assert not estimated or np.corrcoef(start.heights[:, 0], end.heights[:, 0])[0, 1] < 0.5
    for found, expected in zip(features(end), features(fresh), strict=True):
        assert stats.ks_2samp(found, expected).pvalue > 1e-4


@pytest.mark.quick
def test_the_hamiltonian_step_passes_geweke():
    rng, active = np.random.default_rng(0), np.arange(SLOTS + 1) < SLOTS

    def points():
        weights, means, variances = mixtures_from_prior(rng)
        parts = np.log(weights) + rng.normal(size=(CHAINS, 1)), means, np.log(variances) / 2
        return np.pad(np.stack(parts, -1), ((0, 0), (0, 1), (0, 0)))

    root = (np.tri(12) * 0.1 + 0.4 * np.eye(12)).reshape(4, 3, 12) * active[:, None, None]

    def step(point, key):
        label_key, noise_key, step_key = jax.random.split(key, 3)
        _, means, log_sds = point[jax.random.categorical(label_key, point[:SLOTS, 0], shape=(8,))].T
        y = means + jnp.sqrt(jnp.exp(2 * log_sds) + SDS**2) * jax.random.normal(noise_key, (8,))
        blocks = GaussianError(jnp.ones((2, 4)), y.reshape(2, 4), SDS.reshape(2, 4) ** 2)
        walker = _refine.Walker(point, active, root, 0.6, _refine.WARMUP)
        return _refine.transition(
            _newton.Problem(blocks, PRIOR, None), step_key, walker
        ).point, None

    start, keys = points(), jax.random.split(jax.random.key(0), (CHAINS, STEPS))
    end = np.array(jax.jit(jax.vmap(lambda *a: jax.lax.scan(step, *a)[0]))(start, keys))
    assert np.corrcoef(start[:, 0, 1], end[:, 0, 1])[0, 1] < 0.5

    def summaries(point):
        log_weights, means, log_sds = point[:, :SLOTS].T
        return special.softmax(log_weights, 0).max(0), np.abs(means).mean(0), log_sds.mean(0)

    for found, expected in zip(summaries(end), summaries(points()), strict=True):
        assert stats.ks_2samp(found, expected).pvalue > 1e-4
