"""Every private or experimental name of JAX that the estimate uses.

They are kept out of `jaxbayes/_compat.py`, since the package has no need of them. The part that
compiles for a GPU runs under one pinned version of JAX, and so needs no fallbacks.
"""

# ruff: noqa: TID251

from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any
from unittest import mock

import jax
from jax._src import array, pjit
from jax._src.random import core as random
from jax.experimental import topologies
from jax.extend.core import ClosedJaxpr, Jaxpr, JaxprEqn, Literal

__all__ = ["ClosedJaxpr", "JaxprEqn", "Literal"]


def absent_gpu(description: str) -> jax.Device:
    """A device that the CUDA plugin can compile for, and that runs nothing."""
    found = topologies.get_topology_desc("gpu", "cuda", target_config=description, topology="1x1x1")
    return found.devices[0]


def closed(jaxpr: Jaxpr | ClosedJaxpr) -> ClosedJaxpr:
    """Primitives hold their bodies in either form."""
    return jaxpr if isinstance(jaxpr, ClosedJaxpr) else ClosedJaxpr(jaxpr, [])


def scan_arity(equation: JaxprEqn) -> tuple[int, int]:
    """How many of a scan's inputs are constants, and how many are carried."""
    params = equation.params
    if "ft_in" in params:
        constants, carried, _ = params["ft_in"].unpack()
        return len(constants), len(carried)
    return params["num_consts"], params["num_carry"]


def gamma_sampler(equation: JaxprEqn) -> ClosedJaxpr:
    """The rejection loops to which `random_gamma` is lowered."""
    lowering = getattr(random, "_gamma_impl_local", None) or random._gamma_impl  # Renamed by 0.12.
    sampler = partial(lowering, use_vmap=True, log_space=equation.params["log_space"])
    return jax.make_jaxpr(sampler)(*(atom.aval for atom in equation.invars))


def apply(equation: JaxprEqn, inputs: Sequence[Any]) -> list[Any]:
    """The equation's outputs for these inputs."""
    primitive = equation.primitive
    with equation.ctx.manager:
        outputs = primitive.bind(*inputs, **primitive.get_bind_params(equation.params))
    return outputs if primitive.multiple_results else [outputs]


@contextmanager
def diverting_calls(call: Callable[..., list[Any] | None]) -> Iterator[None]:
    """Give `call(jaxpr, name, donated, inputs)` every jitted call, eager operations included.

    It returns the outputs, or None to let JAX run the program.
    """
    original = pjit._pjit_call_impl_python

    def diverted(*inputs: Any, **params: Any) -> tuple[Any, None, None, list]:
        outputs = call(params["jaxpr"], params["name"], params["donated_invars"], inputs)
        # Given an executable, JAX would make the later calls from C++, unseen.
        return original(*inputs, **params)[0] if outputs is None else outputs, None, None, []

    jax.clear_caches()
    with mock.patch.object(pjit, "_pjit_call_impl_python", diverted):
        yield


@contextmanager
def watching_reads(read: Callable[[jax.Array], None]) -> Iterator[None]:
    """Give `read` each array whose value `device_get`, `float` or the like takes."""
    original = array.ArrayImpl._value

    def value(self: jax.Array) -> Any:
        read(self)
        return original.fget(self)

    with mock.patch.object(array.ArrayImpl, "_value", property(value)):
        yield
