"""Traces an outline again: with labels that survive compiling, or with counts of its loops."""

import re
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from gpu_cost._compat import Literal, apply, scan_arity
from gpu_cost.outline import Block, Operation
from jax import lax

# By an operation's number: how often it was reached, and then how often each of its blocks ran.
# A while's condition is left at 0. Only loops and conds are listed.
Counts = dict[int, Any]


def labelled(block: Block, *inputs: Any) -> list[Any]:
    """The block's outputs. XLA's name for each operation holds its number."""
    return _run(block, inputs, {})[0]


def counted(block: Block, *inputs: Any) -> tuple[list[Any], Counts]:
    """The block's outputs, and how its loops and conds went."""
    zeros = {each.number: np.zeros(1 + len(each.blocks), np.int32) for each in block.controls()}
    return _run(block, inputs, zeros)


def number_in(name: str) -> int | None:
    """Of the operation of `labelled` to which XLA gave this name. Its loops' come before it."""
    numbers = re.findall(r"operation(\d+)_", name)
    return int(numbers[-1]) if numbers else None


def _run(block: Block, inputs: Sequence[Any], counts: Counts) -> tuple[list[Any], Counts]:
    jaxpr = block.jaxpr.jaxpr
    values = dict(zip(jaxpr.constvars, block.jaxpr.consts, strict=True))
    values.update(zip(jaxpr.invars, inputs, strict=True))

    def read(atoms: Sequence[Any]) -> list[Any]:
        return [atom.val if isinstance(atom, Literal) else values[atom] for atom in atoms]

    for operation in block.operations:
        given = read(operation.equation.invars)
        if operation.kind == "call":
            (called,) = operation.blocks
            outputs, counts = _run(called, given[len(given) - len(called.jaxpr.in_avals) :], counts)
        elif operation.kind == "platform_index":
            outputs = [np.int32(0)]  # The outline has chosen the branch already.
        else:
            with jax.named_scope(f"operation{operation.number}_"):
                outputs, counts = _step(operation, given, counts)
        values.update(zip(operation.equation.outvars, outputs, strict=True))
    return read(jaxpr.outvars), counts


def _step(operation: Operation, inputs: list[Any], counts: Counts) -> tuple[list[Any], Counts]:
    if operation.kind not in _CONTROL:
        return apply(operation.equation, inputs), counts
    # A loop carries only its own counts and those of the loops inside it.
    inside = [operation, *(each for block in operation.blocks for each in block.controls())]
    own = {each.number: counts[each.number] for each in inside if each.number in counts}
    outputs, own = _CONTROL[operation.kind](operation, inputs, _tick(own, operation, 0))
    return outputs, counts | own


def _tick(counts: Counts, operation: Operation, place: int) -> Counts:
    if (before := counts.get(operation.number)) is None:
        return counts
    return counts | {operation.number: before + np.eye(len(before), dtype=np.int32)[place]}


def _scan(operation: Operation, inputs: list[Any], counts: Counts) -> tuple[list[Any], Counts]:
    fixed, carried = scan_arity(operation.equation)
    options = {name: operation.equation.params[name] for name in ("length", "reverse", "unroll")}
    options["unroll"] = options["unroll"] or True  # A jaxpr has 0 for "all".

    def body(carry: tuple[list[Any], Counts], row: list[Any]) -> tuple[Any, list[Any]]:
        outputs, counts = _run(operation.blocks[0], inputs[:fixed] + carry[0] + row, carry[1])
        return (outputs[:carried], _tick(counts, operation, 1)), outputs[carried:]

    first, rows = inputs[fixed : fixed + carried], inputs[fixed + carried :]
    (last, counts), stacked = lax.scan(body, (first, counts), rows, **options)
    return last + stacked, counts


def _while(operation: Operation, inputs: list[Any], counts: Counts) -> tuple[list[Any], Counts]:
    (condition, body), params = operation.blocks, operation.equation.params
    middle, end = params["cond_nconsts"], params["cond_nconsts"] + params["body_nconsts"]
    vmapped = bool(condition.jaxpr.out_avals[0].shape)

    def holds(state: list[Any]) -> Any:
        return labelled(condition, *inputs[:middle], *state)[0]

    def turn(carry: tuple[list[Any], Counts]) -> tuple[list[Any], Counts]:
        state, counts = _run(body, inputs[middle:end] + carry[0], carry[1])
        if vmapped:
            # As JAX lowers it: all rows go on until the last is done, and the others stand still.
            going = holds(carry[0])
            state = [_where(going, new, old) for new, old in zip(state, carry[0], strict=True)]
        return state, _tick(counts, operation, 2)

    return lax.while_loop(lambda carry: jnp.any(holds(carry[0])), turn, (inputs[end:], counts))


def _where(rows: Any, new: Any, old: Any) -> Any:
    return lax.select(lax.broadcast_in_dim(rows, jnp.shape(new), range(rows.ndim)), new, old)


def _cond(operation: Operation, inputs: list[Any], counts: Counts) -> tuple[list[Any], Counts]:
    branches = [
        lambda block=block, place=place: _run(block, inputs[1:], _tick(counts, operation, place))
        for place, block in enumerate(operation.blocks, 1)
    ]
    return lax.switch(inputs[0], branches)


_CONTROL = {"scan": _scan, "while": _while, "cond": _cond}
