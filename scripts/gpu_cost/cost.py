"""Multiplies a compiled program's kernels by how often they ran, and adds up a job's cost."""

from collections import Counter, defaultdict
from dataclasses import dataclass, field

from gpu_cost import a100, hlo
from gpu_cost.compiler import Executable, Launch
from gpu_cost.outline import Block
from gpu_cost.replay import Counts, number_in

# The parts of the estimated time. A kernel's work counts under the one of the last two that binds.
PARTS = "launches", "syncs", "calls", "copies", "arithmetic", "memory"


@dataclass
class Cost:
    """All that a job has asked of the GPU so far.

    Attributes:
        totals: Of launches, syncs, calls, copies, copied_bytes, operations, memory_bytes, and
            cpu_chunks, which the runner kept from the GPU.
        seconds: Estimated, by the `PARTS`.
        threads: The number of launches of each width.
        places: The launches, syncs and seconds of each loop, less those of the loops inside it.
        tf32, float_atomics: The number of such instructions, by their line of source.
        library_calls: Of cuBLAS, cuSOLVER and the like, by name. Each counts as one launch.
        uncounted: Loops and conds that XLA or JAX added, whose turns are not known.
        peak_bytes: The most that any one program needs, with its inputs and outputs.
    """

    totals: Counter[str] = field(default_factory=Counter)
    seconds: Counter[str] = field(default_factory=Counter)
    threads: Counter[int] = field(default_factory=Counter)
    places: dict[str, Counter[str]] = field(default_factory=lambda: defaultdict(Counter))
    tf32: Counter[str] = field(default_factory=Counter)
    float_atomics: Counter[str] = field(default_factory=Counter)
    library_calls: Counter[str] = field(default_factory=Counter)
    uncounted: set[str] = field(default_factory=set)
    peak_bytes: int = 0

    def add(self, part: str, place: str, times: float, seconds_each: float) -> None:
        """Some launches, syncs, calls or copies."""
        self.totals[part] += times
        self.places[place][part] += times
        self.wait(part, place, times * seconds_each)

    def wait(self, part: str, place: str, seconds: float) -> None:
        """Time that goes with no count."""
        self.seconds[part] += seconds
        self.places[place]["seconds"] += seconds


class Pricer:
    """Charges the calls of one program to a `Cost`."""

    def __init__(self, name: str, block: Block, executable: Executable, cost: Cost) -> None:
        self._name, self._executable, self._cost = name, executable, cost
        self._sources = {each.number: each.source for each in block.walk()}
        self._constant_bytes = sum(getattr(each, "nbytes", 0) for each in block.jaxpr.consts)
        self._charged: set[str] = set()

    def charge(self, counts: Counts, times: float = 1) -> None:
        """For so many calls whose loops and conds went as the `counts` say."""
        cost, memory = self._cost, self._executable.memory
        held = memory.argument_size_in_bytes + memory.output_size_in_bytes
        held += memory.temp_size_in_bytes - memory.alias_size_in_bytes
        cost.peak_bytes = max(cost.peak_bytes, held + self._constant_bytes)
        cost.add("calls", self._name, times, a100.CALL_SECONDS)
        self._run(self._executable.entry, counts, times, self._name)

    def _run(self, computation: hlo.Computation, counts: Counts, times: float, place: str) -> None:
        for each in computation:
            if each.opcode == "while":
                self._loop(each, counts, times)
            elif each.opcode == "conditional":
                self._branch(each, counts, times)
            elif each.opcode == "call":
                self._run(each.called["to_apply"][0], counts, times, place)
            elif launches := self._launches(each):
                self._kernel(each, launches, times, place)

    def _loop(self, loop: hlo.Instruction, counts: Counts, times: float) -> None:
        place = self._source(loop)
        if known := loop.find(r'"known_trip_count":\{"n":"(\d+)"'):
            turns = times * int(known)
        else:
            # The host reads the condition before every turn, and once more to leave.
            turns = times * (self._shares(loop, counts) or [1])[-1]
            self._cost.add("syncs", place, times + turns, a100.SYNC_SECONDS)
            self._run(loop.called["condition"][0], counts, times + turns, place)
        self._cost.places[place]["turns"] += turns
        self._run(loop.called["body"][0], counts, turns, place)

    def _branch(self, cond: hlo.Instruction, counts: Counts, times: float) -> None:
        place, branches = self._source(cond), _branches(cond)
        shares = self._shares(cond, counts) or [1 / len(branches)] * len(branches)
        self._cost.add("syncs", place, times, a100.SYNC_SECONDS)
        for branch, share in zip(branches, shares, strict=True):
            self._run(branch, counts, times * share, place)

    def _shares(self, control: hlo.Instruction, counts: Counts) -> list[float] | None:
        """How often each block ran, for each time that the loop or cond was reached."""
        if (found := counts.get(_number(control))) is None:
            self._cost.uncounted.add(self._source(control))
            return None
        return [int(each) / max(int(found[0]), 1) for each in found[1:]]

    def _launches(self, instruction: hlo.Instruction) -> list[Launch]:
        """Those of a sort are listed under the instruction inside its fusion."""
        names = {instruction.name, *(each.name for each in instruction.fused())}
        return [each for name in names for each in self._executable.launches.get(name, [])]

    def _kernel(
        self, kernel: hlo.Instruction, launches: list[Launch], times: float, place: str
    ) -> None:
        cost = self._cost
        if kernel.name not in self._charged:
            self._charged.add(kernel.name)
            self._note_hazards(kernel, launches)
        if target := kernel.find(r'custom_call_target="(.*?)"'):
            cost.library_calls[target] += times
            # A factorisation is itself a loop over columns.
            cost.wait("launches", place, times * (hlo.columns(kernel) - 1) * a100.LAUNCH_SECONDS)
        operations, traffic = hlo.operations(kernel), hlo.traffic(kernel)
        # Each pass of a sort goes over all the data. A library is taken to fill the device.
        for launch in launches:
            cost.add("launches", place, times, a100.LAUNCH_SECONDS)
            cost.totals.update(operations=times * operations, memory_bytes=times * traffic)
            if launch.threads:
                cost.threads[launch.threads] += times
            grid = launch.blocks or a100.MULTIPROCESSORS, launch.threads or 2**20
            arithmetic, memory = a100.busy_seconds(operations, traffic, *grid)
            part = "arithmetic" if arithmetic > memory else "memory"
            cost.wait(part, place, times * max(arithmetic, memory))

    def _note_hazards(self, kernel: hlo.Instruction, launches: list[Launch]) -> None:
        """cuBLAS has no PTX to read, so a product there counts once if it may use TF32."""
        parts = kernel.fused()
        tf32, atomics = sum(each.tf32 for each in launches), sum(each.atomics for each in launches)
        if tf32 := tf32 or (kernel.opcode == "custom-call" and hlo.allows_tf32(kernel)):
            product = next(filter(hlo.is_product, parts), kernel)
            self._cost.tf32[self._source(product)] += tf32
        # In PTX a sum of floats may be a swap of integers, so the result's type decides.
        if atomics and any(array.dtype[0] in "fbc" for array in kernel.results):
            scatter = next((each for each in parts if each.opcode == "scatter"), kernel)
            self._cost.float_atomics[self._source(scatter)] += atomics

    def _source(self, instruction: hlo.Instruction) -> str:
        return self._sources.get(_number(instruction), self._name)


def _number(instruction: hlo.Instruction) -> int | None:
    return number_in(instruction.find(r'op_name="(.*?)"'))


def _branches(cond: hlo.Instruction) -> list[hlo.Computation]:
    """In the jaxpr's order. XLA may have turned the index of two into a boolean, either way up."""
    if listed := cond.called.get("branch_computations"):
        return listed
    pair = cond.called["false_computation"] + cond.called["true_computation"]
    label = rf"operation{_number(cond)}_/cond/branch_(\d)_fun"
    for position, branch in enumerate(pair):
        for each in branch:
            if index := each.find(label):
                return pair if int(index) == position else pair[::-1]
    return pair
