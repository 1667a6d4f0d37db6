"""Compiles long loops of small steps, for which XLA's CPU defaults are several times too slow."""

import re
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jax.experimental.xla_metadata import set_xla_metadata
from jaxtyping import PyTree

# On a CPU each holds some 600 memory mappings. Linux allows a process 65,530, and then XLA crashes.
KEPT_PROGRAMS = 32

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
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack(?!.*num_batch_dims="0")')


def compile_for_cpu(
    function: Callable[..., Any],
    *arguments: Any,
    batched: bool = False,
    around: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function,
) -> jax.stages.Compiled:
    """The options bind this program alone. No setting of the process changes.

    The operations of a `batched` program are large enough to run faster apart than as one kernel.
    `around` lays the function out on devices, and its result takes the `arguments`.
    """
    mark = not batched and jax.__version_info__ < (0, 11)
    tuned = _as_one_kernel(function) if mark else function
    try:
        return jax.jit(around(tuned), compiler_options=_CPU_OPTIONS).lower(*arguments).compile()
    except jax.errors.JaxRuntimeError:
        # XLA renames options, and cannot fuse every operation that a user's function may hold.
        return jax.jit(around(function)).lower(*arguments).compile()


def calls_batched_lapack(program: jax.stages.Compiled) -> bool:
    """Two such calls at once can each wait on XLA's CPU thread pool from inside it, and hang."""
    return bool(_BATCHED_LAPACK.search(program.as_text() or ""))


def abstract(
    arguments: PyTree, sharding: jax.sharding.Sharding | None = None
) -> tuple[PyTree, tuple[jax.ShapeDtypeStruct, ...]]:
    """All that a compiled program depends on in its arguments, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(
        jax.ShapeDtypeStruct(
            np.shape(a), jax.dtypes.result_type(a), sharding=sharding or a.sharding
        )
        for a in leaves
    )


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
