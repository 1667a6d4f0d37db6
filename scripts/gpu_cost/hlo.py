"""Reads the text of a compiled program, and the arithmetic and memory traffic of its kernels."""

import math
import re
from dataclasses import dataclass
from typing import NamedTuple

_HEADER = re.compile(r"(ENTRY )?%(\S+) \(.*\{$")
_INSTRUCTION = re.compile(r"\s+(?:ROOT )?%(\S+) = (.*?) ([a-z][\w-]*)\((.*?)\)(,.*)?$")
_ARRAY = re.compile(r"\b(pred|[a-z]+\d+)\w*\[([\d,]*)\]")

_SLICES = {"slice", "dynamic-slice", "gather"}
# These change their first operand in place. Each is listed with the operand that it writes there.
_UPDATES = {"dynamic-update-slice": 1, "scatter": -1}
_NO_ARITHMETIC = {
    *_SLICES,
    *("bitcast", "broadcast", "concatenate", "constant", "copy", "dynamic-update-slice"),
    *("get-tuple-element", "iota", "pad", "parameter", "reshape", "reverse", "transpose", "tuple"),
}
_FUNCTIONS = {
    *("atan2", "cbrt", "cosine", "divide", "erf", "exponential", "exponential-minus-one", "log"),
    *("log-plus-one", "logistic", "power", "remainder", "rsqrt", "sine", "sqrt", "tan", "tanh"),
}
# What one of those functions costs, in additions.
FUNCTION_OPERATIONS = 10


class Array(NamedTuple):
    """The type of an array, in XLA's words, and its shape."""

    dtype: str
    shape: tuple[int, ...]

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def bytes(self) -> float:
        return self.size * (1 if self.dtype == "pred" else int(re.sub(r"\D", "", self.dtype)) / 8)


@dataclass(frozen=True, eq=False, repr=False)
class Instruction:
    """One line of the program. `called` has the computations that it runs, by their role."""

    name: str
    opcode: str
    results: tuple[Array, ...]
    operands: tuple["Instruction", ...]
    called: dict[str, list["Computation"]]
    attributes: str

    @property
    def bytes(self) -> float:
        return sum(array.bytes for array in self.results)

    def find(self, pattern: str) -> str:
        """The pattern's group in the attributes, or nothing."""
        return found[1] if (found := re.search(pattern, self.attributes)) else ""

    def fused(self) -> list["Instruction"]:
        """What its kernel computes. The last is the root."""
        if self.opcode != "fusion":
            return [self]
        return [part for each in self.called["calls"][0] for part in each.fused()]


Computation = list[Instruction]


def parse(text: str) -> Computation:
    """The entry computation. XLA prints each computation before those that call it."""
    computations: dict[str, Computation] = {}
    known: dict[str, Instruction] = {}
    entry, current = [], []
    for line in text.splitlines():
        if header := _HEADER.match(line):
            current = computations[header[2]] = []
            entry = current if header[1] else entry
        elif found := _INSTRUCTION.match(line):
            name, results, opcode, operands, attributes = found.groups("")
            called = {
                role: [computations[each] for each in re.findall(r"%([\w.-]+)", names)]
                for role, names in re.findall(r"(\w+)=(%[\w.-]+|\{%[^}]*\})", attributes)
                if role != "predecessors"
            }
            inputs = tuple(known[each] for each in re.findall(r"%([\w.-]+)", operands))
            known[name] = Instruction(name, opcode, _arrays(results), inputs, called, attributes)
            current.append(known[name])
    return entry


def _arrays(text: str) -> tuple[Array, ...]:
    found = _ARRAY.findall(text)
    return tuple(Array(dtype, tuple(map(int, re.findall(r"\d+", dims)))) for dtype, dims in found)


def is_product(instruction: Instruction) -> bool:
    """A matrix product, in a kernel of XLA's own or in cuBLAS."""
    return instruction.opcode == "dot" or "lhs_contracting_dimensions" in instruction.attributes


def allows_tf32(instruction: Instruction) -> bool:
    """Whether it is a product in float32 that does not ask for full precision."""
    full = instruction.find(r'(?i)operand_precision(?:=\{|":\[")(highest)')
    exact = instruction.find(r"(?i)(dot_f32_f32_f32)")
    return is_product(instruction) and _first(instruction).dtype == "f32" and not (full or exact)


def operations(kernel: Instruction) -> float:
    """Its additions, multiply-adds and the like. One in float64 counts as two."""
    return sum(
        _operations(each) * (1 + any(array.dtype == "f64" for array in each.results))
        for each in kernel.fused()
        if each.opcode not in _NO_ARITHMETIC
    )


def _operations(instruction: Instruction) -> float:
    size = instruction.results[0].size if instruction.results else 0
    if is_product(instruction):
        axes = instruction.find(r'lhs_contracting_dim\w*(?:=\{|":\[)([^\]}]*)')
        return size * math.prod(_first(instruction).shape[int(i)] for i in re.findall(r"\d+", axes))
    if instruction.opcode in ("reduce", "sort"):
        return sum(each.results[0].size for each in instruction.operands)
    if instruction.opcode == "reduce-window":
        return size * math.prod(map(int, instruction.find(r"size=([\dx]+)").split("x")))
    if instruction.opcode == "scatter":
        return instruction.operands[-1].results[0].size
    if instruction.opcode == "custom-call":
        return size * columns(instruction)
    return size * (FUNCTION_OPERATIONS if instruction.opcode in _FUNCTIONS else 1)


def columns(instruction: Instruction) -> int:
    """Of the matrix that a library call factorises or solves with. Otherwise 1."""
    solves = instruction.find(r'custom_call_target="(cusolver|__cublas\$triangular)')
    return _first(instruction).shape[-1] if solves else 1


def traffic(kernel: Instruction) -> float:
    """The bytes that it reads and writes. Of a sliced or updated array, only that part counts."""
    if kernel.opcode != "fusion":
        reads = (_read_by(kernel, each) for each in kernel.operands)
        return sum(reads) + _written(kernel)
    inside = kernel.called["calls"][0]
    users: dict[str, list[Instruction]] = {each.name: [] for each in inside}
    for each in inside:
        for operand in each.operands:
            users[operand.name].append(each)

    def read(array: Instruction) -> float:
        parts = (
            read(user) if user.opcode == "bitcast" else _read_by(user, array)
            for user in users[array.name]
        )
        return min(sum(parts), array.bytes) if users[array.name] else array.bytes

    return sum(read(each) for each in inside if each.opcode == "parameter") + _written(inside[-1])


def _read_by(user: Instruction, array: Instruction) -> float:
    if user.operands[0] is array and user.opcode in _SLICES:
        return user.bytes
    return 0 if user.operands[0] is array and user.opcode in _UPDATES else array.bytes


def _written(root: Instruction) -> float:
    if root.opcode in ("tuple", "bitcast"):
        return sum(map(_written, root.operands))
    return (root.operands[_UPDATES[root.opcode]] if root.opcode in _UPDATES else root).bytes


def _first(instruction: Instruction) -> Array:
    return instruction.operands[0].results[0]
