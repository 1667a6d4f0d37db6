"""Compiles long loops of small steps, for which XLA's CPU defaults are several times too slow."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from jaxbayes._compat import CPU_OPTIONS, as_one_kernel
from jaxbayes.runtime.placement._workers import interruptibly

# On a CPU each holds some 600 memory mappings. Linux allows a process 65,530, and then XLA crashes.
KEPT_PROGRAMS = 32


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
    tuned = function if batched else as_one_kernel(function)
    try:
        lowered = jax.jit(around(tuned), compiler_options=CPU_OPTIONS).lower(*arguments)
        return interruptibly(lowered.compile)
    except jax.errors.JaxRuntimeError:
        # XLA renames options, and cannot fuse every operation that a user's function may hold.
        return interruptibly(jax.jit(around(function)).lower(*arguments).compile)


def abstract(
    arguments: PyTree, sharding: jax.sharding.Sharding | None = None
) -> tuple[PyTree, tuple[jax.ShapeDtypeStruct, ...]]:
    """All that a compiled program depends on in its arguments, in a form that can be hashed."""
    leaves, structure = jax.tree.flatten(arguments)
    return structure, tuple(
        jax.ShapeDtypeStruct(
            np.shape(a),
            jax.dtypes.result_type(a),
            sharding=sharding or getattr(a, "sharding", None),  # NumPy arrays have none.
        )
        for a in leaves
    )
