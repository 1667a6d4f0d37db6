"""Each private name of JAX or NumPyro works here, and its loss costs speed or is explained."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads as w
from numpyro.infer.autoguide import AutoNormal

import jaxbayes as jb
from jaxbayes import _compat
from jaxbayes.runtime.placement._compile import compile_for_cpu

pytestmark = [pytest.mark.quick, pytest.mark.usefixtures("unoptimised")]


def test_this_jax_accepts_the_tuned_compiler_options():
    assert jax.jit(jnp.sum, compiler_options=_compat.CPU_OPTIONS)(jnp.ones(3)) == 3


def test_options_that_xla_refuses_cost_only_speed(monkeypatch):
    monkeypatch.setitem(_compat.CPU_OPTIONS, "xla_no_such_option", 1)
    assert compile_for_cpu(jnp.sum, jnp.ones(3))(jnp.ones(3)) == 3


def test_loops_compile_without_xla_metadata(monkeypatch):
    monkeypatch.setitem(sys.modules, "jax.experimental.xla_metadata", None)
    assert compile_for_cpu(jnp.sum, jnp.ones(3))(jnp.ones(3)) == 3


@pytest.mark.parametrize("jaxpr_type", ["as it is", "missing", "changed"])
def test_partial_evaluation_keeps_the_value_and_leaves_only_what_varies(monkeypatch, jaxpr_type):
    if jaxpr_type == "missing":
        monkeypatch.delattr("jax.extend.core.Jaxpr")
    elif jaxpr_type == "changed":
        monkeypatch.setattr("jax.extend.core.Jaxpr", lambda equations: None)

    def outer(fixed):
        inner = _compat.partial_eval(
            lambda x: jnp.where(x > 0, jnp.exp(fixed) * np.arange(3), 0).sum(), fixed
        )
        assert ("exp" not in str(jax.make_jaxpr(inner)(fixed))) == (jaxpr_type == "as it is")
        return inner(fixed - 1)

    assert jax.jit(outer)(jnp.array([0.0, 2.0, 0.5])) == pytest.approx(np.exp(2))


@pytest.mark.parametrize("missing", [False, True])
def test_a_function_is_evaluated_now_unless_it_needs_traced_values(monkeypatch, missing):
    if missing:
        monkeypatch.delattr("jax.extend.core.jaxpr_as_fun")
    assert _compat.evaluate_now(lambda: {"a": jnp.ones(2).sum()}) == {"a": 2}
    found = []
    jax.jit(lambda x: found.append(_compat.evaluate_now(lambda: x + 1)))(1.0)
    assert found == [None]


def test_a_name_with_no_fallback_is_named_with_the_cure(monkeypatch):
    monkeypatch.setitem(sys.modules, "numpyro.ops.provenance", None)
    with pytest.raises(ImportError, match=r"eval_provenance to read a model.*earlier numpyro"):
        jb.smc(w.normal_mean, 1.0)
    guide = AutoNormal(w.normal_mean)
    del guide.prototype_trace
    with pytest.raises(ImportError, match="prototype_trace to restart a guide"):
        _compat.unused_copy(guide)


@pytest.mark.parametrize("make", [jax.random.key, jax.random.PRNGKey])
def test_one_key_is_told_from_one_for_each_chain(make):
    assert _compat.is_single_key(make(0))
    assert not _compat.is_single_key(jax.random.split(make(0)))
