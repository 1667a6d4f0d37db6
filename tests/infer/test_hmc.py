import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy import stats

from jaxbayes.infer._hmc import hmc

pytestmark = pytest.mark.quick

# Not symmetric, so that it cannot pass for its transpose.
ROOT = np.array([[0.8, 0.0], [0.4, 0.6]])


def transition(terms, position, momentum, uniform, step_size=0.9, leapfrogs=3):
    return hmc(
        terms,
        position,
        momentum,
        uniform,
        step_size=step_size,
        leapfrogs=leapfrogs,
        velocity=lambda momentum: ROOT @ momentum,
        force=lambda gradient: ROOT.T @ gradient,
    )


def test_exact_draws_stay_exact_under_a_coarse_step():
    """The target is that of the logs of two gamma variables."""
    rng, shapes, size = np.random.default_rng(0), np.array([1.5, 4.0]), 20_000
    step = jax.jit(jax.vmap(lambda *a: transition(lambda x: shapes * x - jnp.exp(x), *a)))
    points = start = np.log(rng.gamma(shapes, size=(size, 2)))
    for _ in range(20):
        points, acceptance = step(points, rng.normal(size=(size, 2)), rng.uniform(size=size))
    assert acceptance.mean() < 0.9, "The step is too fine to test the rejections."
    assert np.mean(points != start) > 0.99
    for values, shape in zip(points.T, shapes, strict=True):
        assert stats.kstest(np.exp(values), stats.gamma(shape).cdf).pvalue > 0.001


def test_on_a_normal_target_it_is_the_power_of_the_leapfrog_matrix():
    one, zero, size = np.eye(2), np.zeros((2, 2)), 1.7
    half_kick = np.block([[one, zero], [-size / 2 * ROOT.T, one]])
    drift = np.block([[one, size * ROOT], [zero, one]])
    start = np.array([0.1, -0.2, 1.0, 0.7])
    end = np.linalg.matrix_power(half_kick @ drift @ half_kick, 3) @ start
    chance = np.exp((start @ start - end @ end) / 2)
    assert chance < 0.95
    for uniform, expected in (chance - 0.01, end), (chance + 0.01, start):
        found = transition(lambda x: -(x**2) / 2, *jnp.asarray(start).reshape(2, 2), uniform, size)
        np.testing.assert_allclose(np.append(*found), [*expected[:2], chance], atol=1e-5)


def test_a_trajectory_that_meets_a_nan_is_rejected():
    start = jnp.ones(2)
    position, acceptance = jax.jit(transition, static_argnums=0)(jnp.sqrt, start, -5 * start, 0.0)
    np.testing.assert_array_equal(position, start)
    assert acceptance == 0


def test_a_mesh_of_the_callers_own_is_not_taken_for_rows_that_are_split():
    """Otherwise independent fits on a user's devices would add up their gradients."""
    mesh = jax.sharding.AbstractMesh((2,), ("rows",), (jax.sharding.AxisType.Auto,))
    each = jax.sharding.PartitionSpec("rows")
    step = jax.vmap(lambda x: transition(lambda x: -(x**2) / 2, x, x, 0.5))
    mapped = jax.shard_map(step, mesh=mesh, in_specs=each, out_specs=each, check_vma=False)
    assert "psum" not in str(jax.make_jaxpr(mapped)(jnp.ones((2, 2))))
