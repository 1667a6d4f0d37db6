"""Compiles long loops of small steps, for which XLA's CPU defaults are several times too slow."""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

_CPU_OPTIONS: dict[str, Any] = {
    # Level 3 takes half as long again to compile, for the same speed.
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
    # Library calls cost more than these steps do, and keep a loop from becoming one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Sums may be reordered, so they vectorise and also round less. Nothing else is relaxed.
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_nans": True,
}


def compile_for_cpu(
    function: Callable[..., Any], *arguments: Any, batched: bool = False
) -> jax.stages.Compiled:
    """The options bind this program alone. No setting of the process changes.

    The operations of a `batched` program are large enough to run faster apart than as one kernel.
    """
    mark = not batched and jax.__version_info__ < (0, 11)
    tuned = _as_one_kernel(function) if mark else function
    try:
        return jax.jit(tuned, compiler_options=_CPU_OPTIONS).lower(*arguments).compile()
    except jax.errors.JaxRuntimeError:
        # XLA renames options, and cannot fuse every operation that a user's function may hold.
        return jax.jit(function).lower(*arguments).compile()


def compile_for_one_use(function: Callable[[], Any]) -> jax.stages.Compiled:
    """Without optimising, which for a small program costs far more than it saves."""
    lowered, options = jax.jit(function).lower(), dict[str, Any](xla_backend_optimization_level=0)
    try:
        return lowered.compile(options)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def _as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX 0.10 dispatches each operation in a loop separately unless it is told not to."""

    def marked(*arguments: Any) -> Any:
        result = jax.jit(function)(*arguments)
        return set_xla_metadata(result, xla_cpu_small_call="true", inlineable="false")

    return marked
