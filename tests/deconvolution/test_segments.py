"""The sums over subjects that a GPU takes, run on whatever device there is."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

from jaxbayes.models.deconvolution.data._segments import (
    repeat_by_owner,
    segment_totals,
    totals_by_scan,
)

pytestmark = pytest.mark.usefixtures("unoptimised")


@pytest.mark.parametrize("counts", [[0, 2, 3, 0], [3, 29, 1, 0, 64, 1500, *[2, 5] * 50, 0, 0]])
def test_the_scan_gives_each_owners_sum_and_keeps_a_bad_value_to_its_owner(counts):
    owners = np.repeat(np.arange(len(counts)), counts)
    terms = np.random.default_rng(0).normal(size=(len(owners), 3)).astype(np.float32)
    terms[0, 1:] = 1e30, np.nan
    expected = np.zeros((len(counts), 3))
    np.add.at(expected, owners, terms)
    np.testing.assert_allclose(totals_by_scan(terms, owners, len(counts)), expected, 1e-5, 1e-5)


def test_the_gradients_are_those_of_the_dense_product():
    owners, values = jnp.array([0, 0, 2, 2, 2]), jnp.arange(4.0)
    dense = jnp.eye(4)[owners]

    def ours(x):
        return jnp.cos(segment_totals(jnp.sin(repeat_by_owner(x, owners, 4)), owners, 4)).sum()

    expected = jax.jit(jax.grad(lambda x: jnp.cos(jnp.sin(dense @ x) @ dense).sum()))(values)
    np.testing.assert_allclose(jax.jit(jax.grad(ours))(values), expected, 1e-5)
