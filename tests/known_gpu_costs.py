"""Programs of known cost. test_gpu_cost.py runs this in the environment of the CUDA compiler."""

import jax
import jax.numpy as jnp
import numpy as np
from gpu_cost import a100
from gpu_cost.__main__ import estimate
from gpu_cost.jobs import Job
from gpu_cost.many_series import standing_for
from jax import lax
from numpy.testing import assert_allclose, assert_equal

import jaxbayes as jb

SQUARE, INDICES = np.ones((512, 512), np.float32), np.zeros(512, np.int32)


def cost_of(function, *arguments):
    return estimate(Job("", lambda _: jax.device_get(jax.jit(function)(*arguments))))


def figures(record, *names):
    return [record[name] for name in names]


def check_one_kernel():
    cost = cost_of(lambda x: x + 1, SQUARE)
    assert_equal(figures(cost, "launches", "syncs", "calls", "copies"), [1, 1, 1, 2])
    assert_equal(figures(cost, "memory_bytes", "copied_bytes", "peak_device_bytes"), [2**21] * 3)
    assert_equal(cost["operations"], 512**2)


def check_loops():
    def repeat(turns, x):
        return lax.fori_loop(0, turns, lambda _, x: jnp.sin(x), x)

    # A turn has a kernel for the sine and one for the counter. An open loop has its test too.
    short, long = (cost_of(lambda x, n=n: repeat(n, x), SQUARE) for n in (10, 110))
    assert_equal([long[name] - short[name] for name in ("launches", "syncs")], [200, 0])
    short, long = (cost_of(repeat, n, SQUARE) for n in (10, 110))
    assert_equal([long[name] - short[name] for name in ("launches", "syncs")], [300, 100])


def check_branches():
    def product(x):
        return jnp.dot(x, x, precision="highest")

    for branches in [jnp.sin, product], [product, jnp.sin], [jnp.sin, product, jnp.cos]:
        for index, branch in enumerate(branches):
            cost = cost_of(lambda i, x, b=branches: lax.switch(i, b, x), index, SQUARE)
            assert_equal([cost["operations"] >= 512**3, cost["syncs"]], [branch is product, 2])


def check_products():
    for shape in (512, 512), (3, 2048, 2048):
        x = np.ones(shape, np.float32)
        assert cost_of(jnp.matmul, x, x)["tf32_instructions"]
        full = cost_of(lambda x: jnp.matmul(x, x, precision="highest"), x)
        assert not full["tf32_instructions"]
        # NVIDIA gives 19.5 TFLOPS for float32, where a multiply-add counts as two.
        at_peak = 2 * x.size * shape[-1] / 19.5e12
        assert_allclose(
            full["estimated_seconds_by_part"]["arithmetic"], at_peak / a100.SHARE_OF_PEAK, 0.01
        )


def check_atomics():
    def atomics(function, values):
        return cost_of(function, values, INDICES)["float_atomic_instructions"]

    assert atomics(lambda x, i: jax.ops.segment_sum(x, i, 9), SQUARE)
    assert not atomics(lambda x, i: jax.ops.segment_sum(x, i, 9), INDICES)
    assert not atomics(lambda x, i: x.at[i].add(1, unique_indices=True), SQUARE)


def check_a_sort_of_many_passes():
    assert cost_of(jnp.sort, SQUARE.ravel())["launches"] > 10


def check_that_a_few_series_cost_what_their_copies_do():
    x = np.arange(50)
    ys = [3.0 * (x >= 20) + np.random.default_rng(seed).normal(0, 0.3, 50) for seed in range(2)]
    options = {"method": "variational", "warmup": 200, "draws": 50, "restarts": 2}

    def few(meter):
        with standing_for(8, 2, meter):
            jb.fit_curves(x, ys, **options)

    extrapolated = estimate(Job("", few))
    whole = estimate(Job("", lambda _: jb.fit_curves(x, ys * 4, **options)))
    names = "launches", "syncs", "operations", "memory_bytes", "peak_device_bytes"
    assert_allclose(figures(extrapolated, *names), figures(whole, *names), 0.02)


if __name__ == "__main__":
    for name, check in list(globals().items()):
        if name.startswith("check_"):
            check()
