"""What a jaxpr alone says of its cost on a GPU. The tests use this, since it compiles nothing."""

from collections.abc import Iterator

import jax.numpy as jnp
from gpu_cost._compat import Literal
from gpu_cost.outline import Block, Operation
from jax import lax

# Primitives whose names start so need all of an axis, and what follows them is another kernel.
_BARRIERS = (
    *("arg", "cum", "reduce", "sort", "top_k", "scatter", "dot_general", "conv_general", "fft"),
    *("cholesky", "custom_linear_solve", "eig", "lu", "qr", "svd", "triangular_solve"),
)


def depth(block: Block) -> int:
    """The kernels that must run one after another, if all else fuses or runs beside them.

    Each turn of a loop takes one more. A loop of unknown length counts for one turn, and a cond for
    its deepest branch.
    """
    reached: dict = {}
    for operation in block.operations:
        inputs = [each for each in operation.equation.invars if not isinstance(each, Literal)]
        before = max((reached.get(each, 0) for each in inputs), default=0)
        reached.update(dict.fromkeys(operation.equation.outvars, before + _own_depth(operation)))
    return max(reached.values(), default=0)


def _own_depth(operation: Operation) -> int:
    kind, inner = operation.kind, list(map(depth, operation.blocks))
    if kind == "scan":
        return operation.equation.params["length"] * (1 + inner[0])
    if kind in ("while", "cond"):
        return 1 + (sum if kind == "while" else max)(inner)
    return inner[0] if kind == "call" else int(kind.startswith(_BARRIERS))


def hazards(block: Block) -> Iterator[tuple[str, str]]:
    """Each "while", "cond", "tf32" product and "atomic" update of floats, with its source."""
    for operation in block.walk():
        kind, params, source = operation.kind, operation.equation.params, operation.source
        if kind in ("while", "cond"):
            yield kind, source
        elif kind in ("dot_general", "conv_general_dilated"):
            full = params["precision"] == (lax.Precision.HIGHEST,) * 2
            if not full and operation.equation.outvars[0].aval.dtype == jnp.float32:
                yield "tf32", source
        elif kind.startswith(("scatter-", "scatter_")) and not params["unique_indices"]:
            dtype = operation.equation.outvars[0].aval.dtype
            if jnp.issubdtype(dtype, jnp.inexact):
                yield "atomic", source
