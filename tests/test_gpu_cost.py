"""The estimate of GPU cost, on programs that are small enough to count by hand."""

import json
import subprocess
import sys
from functools import partial
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from gpu_cost import hlo
from gpu_cost.guard import depth, hazards
from gpu_cost.outline import outline
from gpu_cost.replay import counted
from jax import lax

ROOT = Path(__file__).parents[1]


def outline_of(function, *arguments):
    return outline(jax.make_jaxpr(function)(*arguments))


def collatz(n):
    def turn(n):
        return lax.cond(n % 2 == 1, lambda: 3 * n + 1, lambda: n // 2)

    return lax.while_loop(lambda n: n > 1, turn, n)


def counts_of(function, *arguments):
    block = outline_of(function, *arguments)
    outputs, counts = jax.jit(partial(counted, block))(*arguments)
    for found, expected in zip(outputs, jax.tree.leaves(function(*arguments)), strict=True):
        np.testing.assert_allclose(found, expected, 1e-6)
    return [(each.kind, *counts[each.number].tolist()) for each in block.controls()]


@pytest.mark.quick
@pytest.mark.usefixtures("unoptimised")
def test_nested_loops_and_branches_are_counted():
    """6, 3, 10, 5, 16, 8, 4, 2, 1 has two odd steps and six even ones, and 4, 2, 1 two even."""

    def total(numbers):
        return lax.scan(lambda total, n: (total + collatz(n), total), 0, numbers, reverse=True)

    counts = counts_of(total, np.array([6, 1, 4]))
    assert counts == [("scan", 1, 3), ("while", 3, 0, 10), ("cond", 10, 8, 2)]


@pytest.mark.usefixtures("unoptimised")
def test_a_vmapped_loop_takes_the_turns_of_its_slowest_row():
    assert counts_of(jax.vmap(collatz), np.array([6, 1, 4])) == [("while", 1, 0, 8)]


@pytest.mark.usefixtures("unoptimised")
def test_a_choice_by_platform_takes_the_side_of_the_gpu():
    for sides in {"default": jnp.cos}, {"cuda": jnp.cos, "default": jnp.tan}:
        block = outline_of(partial(lax.platform_dependent, cpu=jnp.sin, **sides), 0.0)
        assert counted(block, 0.0) == ([1.0], {})


def test_depth_is_the_longest_chain_of_kernels():
    def centred(x):
        return x - x.mean()

    def repeated(x):
        return lax.fori_loop(0, 10, lambda _, x: centred(centred(x)), x)

    x = np.ones(4, np.float32)
    assert depth(outline_of(lambda x: jnp.exp(x) + 1, x)) == 0
    assert depth(outline_of(lambda x: x.sum() + x.max() + x @ x, x)) == 1
    assert depth(outline_of(lambda x: jnp.sort(jax.jit(repeated)(x)), x)) == 10 * (2 + 1) + 1


HAZARDS = {
    "product": (lambda x, i: x @ x, {"tf32"}),
    "full product": (lambda x, i: jnp.dot(x, x, precision="highest"), set()),
    "sum by segment": (lambda x, i: jax.ops.segment_sum(x, i, 2), {"atomic"}),
    "count by segment": (lambda x, i: jax.ops.segment_sum(i, i, 2), set()),
    "gradient of a gather": (jax.grad(lambda x, i: x[i].sum()), {"atomic"}),
    "one addition": (lambda x, i: x.at[i[0]].add(1), set()),
    "fixed loop": (lambda x, i: lax.fori_loop(0, 3, lambda _, x: x * x, x), set()),
    "open loop": (lambda x, i: lax.fori_loop(0, i[0], lambda _, x: x * x, x), {"while"}),
    "branch": (lambda x, i: lax.cond(i[0] > 0, jnp.sin, jnp.cos, x), {"cond"}),
    "gamma": (lambda x, i: jax.random.gamma(jax.random.key(0), x), {"while"}),
}


@pytest.mark.parametrize("name", HAZARDS)
def test_a_hazard_is_found_at_its_line(name):
    function, expected = HAZARDS[name]
    found = set(hazards(outline_of(function, np.ones(4, np.float32), np.zeros(4, np.int32))))
    assert {kind for kind, _ in found} == expected
    for _, source in found:
        path, line = source.split(":")
        assert f'"{name}"' in (ROOT / path).read_text().splitlines()[int(line) - 1]


PROGRAM = """
%row (a: f32[100,8], i: s32[], b: f32[8,4]) -> f32[1,4] {
  %a = f32[100,8]{1,0} parameter(0)
  %i = s32[] parameter(1)
  %b = f32[8,4]{1,0} parameter(2)
  %s = f32[1,8]{1,0} dynamic-slice(%a, %i, %i), dynamic_slice_sizes={1,8}
  %d = f32[1,4]{1,0} dot(%s, %b), lhs_contracting_dims={1}, rhs_contracting_dims={0}
  ROOT %e = f32[1,4]{1,0} exponential(%d)
}

ENTRY %main (x: f32[100,8], j: s32[], y: f32[8,4], z: f64[2,8]) -> f32[100,8] {
  %x = f32[100,8]{1,0} parameter(0)
  %j = s32[] parameter(1)
  %y = f32[8,4]{1,0} parameter(2)
  %z = f64[2,8]{1,0} parameter(3)
  %fused = f32[1,4]{1,0} fusion(%x, %j, %y), kind=kLoop, calls=%row
  %twice = f64[2,8]{1,0} add(%z, %z), control-predecessors={%fused}
  ROOT %update = f32[100,8]{1,0} dynamic-update-slice(%x, %fused, %j, %j)
}
"""


def test_a_kernel_is_charged_for_the_parts_of_arrays_that_it_touches():
    fused, twice, update = hlo.parse(PROGRAM)[-3:]
    assert hlo.operations(fused) == 4 * 8 + 4 * hlo.FUNCTION_OPERATIONS
    assert hlo.traffic(fused) == 4 * (8 + 1 + 32 + 4)
    assert hlo.operations(twice) == 2 * 16
    assert (hlo.operations(update), hlo.traffic(update)) == (0, 4 * (4 + 2 + 4))


def run(*command):
    return subprocess.run(command, cwd=ROOT, capture_output=True, text=True, check=False)


@pytest.mark.slow
@pytest.mark.skipif(sys.platform != "linux", reason="JAX's CUDA plugin is made for Linux")
class TestWithTheCudaCompiler:
    """The command installs it in an environment of its own."""

    COMMAND = sys.executable, "scripts/run.py", "gpu-cost"

    def test_the_command_prints_json_by_job(self):
        records = json.loads(run(*self.COMMAND, "density-small", "--json").stdout)
        assert list(records) == ["density-small"]
        (record,) = records.values()
        assert record["launches"] > record["syncs"] > 0
        parts = record["estimated_seconds_by_part"].values()
        assert record["estimated_seconds"] == pytest.approx(sum(parts), 0.01)
        assert not record["uncounted_loops"]

    def test_an_unknown_job_is_named(self):
        result = run(*self.COMMAND, "curfe")
        assert (result.returncode, result.stdout) == (2, "")
        assert "no job 'curfe'" in result.stderr

    def test_programs_with_known_costs(self):
        assert run(*self.COMMAND, "--help").returncode == 0
        python = ROOT / ".venv-{}.{}-gpu-cost/bin/python".format(*sys.version_info)
        settings = "PYTHONPATH=scripts", "JAX_PLATFORMS=cpu"
        result = run("env", "-i", *settings, python, "tests/known_gpu_costs.py")
        assert result.returncode == 0, result.stderr
