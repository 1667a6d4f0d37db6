"""A jaxpr as a GPU would run it: a tree of numbered operations, each with its line of source."""

import itertools
import sysconfig
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from gpu_cost import _compat
from gpu_cost._compat import ClosedJaxpr, JaxprEqn, closed, gamma_sampler

# Primitives that only call a jaxpr, and the parameter that holds it.
_CALLS = {
    "jit": "jaxpr",
    "remat2": "jaxpr",
    "closed_call": "call_jaxpr",
    "custom_jvp_call": "call_jaxpr",
    "custom_vjp_call": "call_jaxpr",
    "custom_vmap_call": "call",
}
_NOT_SOURCES = *map(sysconfig.get_path, ("stdlib", "purelib")), _compat.__file__, "<"
_ROOT = Path(__file__).parents[2]


class Operation(NamedTuple):
    """One equation.

    Attributes:
        kind: Its primitive's name, or "call" if it only runs its one block on its last inputs.
        number: Unique in the program.
        source: The file and line that it comes from, outside installed libraries.
        blocks: A scan's body, a while's condition and body, or a cond's branches.
    """

    equation: JaxprEqn
    kind: str
    number: int
    source: str
    blocks: tuple["Block", ...]


class Block(NamedTuple):
    """A jaxpr, with an operation for each of its equations."""

    jaxpr: ClosedJaxpr
    operations: tuple[Operation, ...]

    def walk(self) -> Iterator[Operation]:
        """Its operations, at every depth."""
        for operation in self.operations:
            yield operation
            for block in operation.blocks:
                yield from block.walk()

    def controls(self) -> list[Operation]:
        """Its loops and conds, at every depth."""
        return [each for each in self.walk() if each.kind in ("scan", "while", "cond")]


def outline(jaxpr: ClosedJaxpr, name: str = "?") -> Block:
    """`name` stands for the source of operations that have none."""
    numbers = itertools.count()

    def block(jaxpr: ClosedJaxpr, outer: str) -> Block:
        return Block(jaxpr, tuple(operation(each, outer) for each in jaxpr.jaxpr.eqns))

    def operation(equation: JaxprEqn, outer: str) -> Operation:
        (kind, bodies), source = _parts(equation), _source(equation) or outer
        number = next(numbers)
        return Operation(equation, kind, number, source, tuple(block(b, source) for b in bodies))

    return block(jaxpr, name)


def _parts(equation: JaxprEqn) -> tuple[str, list[ClosedJaxpr]]:
    """Its kind, and the jaxprs that it runs."""
    name, params = equation.primitive.name, equation.params
    if name in _CALLS:
        return "call", [closed(params[_CALLS[name]])]
    if name == "random_gamma":
        return "call", [gamma_sampler(equation)]
    if platforms := params.get("branches_platforms"):
        # The default branch comes last, and has None.
        index = next(i for i, each in enumerate(platforms) if each is None or "cuda" in each)
        return "call", [params["branches"][index]]
    if name == "cond":
        return name, list(params["branches"])
    if name == "while":
        return name, [params["cond_jaxpr"], params["body_jaxpr"]]
    return name, [params["jaxpr"]] if name == "scan" else []


def _source(equation: JaxprEqn) -> str | None:
    traceback = equation.source_info.traceback
    for frame in traceback.frames if traceback else []:
        if not frame.file_name.startswith(_NOT_SOURCES):
            return f"{frame.file_name.removeprefix(f'{_ROOT}/')}:{frame.line_num}"
    return None
