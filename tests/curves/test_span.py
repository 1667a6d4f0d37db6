"""The orthonormal basis against dense linear algebra, through long runs of changes."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbayes.models.curves.rjmcmc import _span
from jaxbayes.models.curves.rjmcmc._span import COLUMNS, Swap

X = np.linspace(0, 1, 90)
add, remove, try_swaps = map(jax.jit, (_span.add, _span.remove, _span.try_swaps))


def lengthen(values):
    return jnp.asarray(np.pad(values, (COLUMNS, 0)))


def dense(columns, y):
    """The log marginal likelihood, and the coefficients' mean and covariance."""
    design = np.vstack([np.reshape(list(columns.values()), (-1, len(y))).T, np.eye(len(columns))])
    target = np.pad(y, (0, len(columns)))
    basis, root = np.linalg.qr(design)
    mean = np.linalg.solve(root, basis.T @ target)
    misfit = np.sum((target - design @ mean) ** 2) / 2
    return -misfit - np.log(np.abs(np.diag(root))).sum(), mean, np.linalg.inv(root.T @ root)


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("double", "signal", "error"), [(True, 10, 1e-8), (False, 300, 0.02)])
def test_trials_and_draws_match_dense_algebra(double, signal, error):
    rng = np.random.default_rng(0)

    def bump():
        return signal * np.exp(-np.abs(X - rng.uniform()) / rng.uniform(0.01, 0.3))

    columns = {row: bump() for row in range(0, COLUMNS, 2)}
    y = columns[0] - columns[2] + columns[4] + rng.normal(size=len(X))
    with jax.enable_x64(double):
        span = _span.empty(lengthen(y))
        for row, values in columns.items():
            span = add(span, row, lengthen(values))
        for _ in range(100):
            after, swaps = dict(columns), []
            for row in rng.choice(range(5, COLUMNS), rng.integers(1, 3), replace=False):
                removes, adds = after.pop(row, None) is not None, rng.uniform() < 0.7
                after |= {row: bump()} if adds else {}
                swaps.append(Swap(removes, adds, row, lengthen(after.get(row, 0 * X))))
            trial = try_swaps(span, swaps)
            assert trial.log_ratio == pytest.approx(
                dense(after, y)[0] - dense(columns, y)[0], abs=error
            )
            foreseen = trial.outside + _span.combine(span, trial.within)
            for removes, adds, row, values in swaps:
                span = remove(span, row) if removes else span
                span = add(span, row, values) if adds else span
            np.testing.assert_allclose(span.residuals, foreseen, atol=error)
            columns = after

        (_, mean, covariance), rows = dense(columns, y), list(columns)
        draw = jax.vmap(_span.draw_coefficients, (None, 0))
        centre, *shifted = np.asarray(draw(span, jnp.eye(COLUMNS + 1, COLUMNS, -1)))[:, rows]
        root, sds = np.array(shifted) - centre, np.sqrt(np.diag(covariance))
        np.testing.assert_allclose((centre - mean) / sds, 0, atol=error)
        np.testing.assert_allclose((root.T @ root - covariance) / np.outer(sds, sds), 0, atol=error)
