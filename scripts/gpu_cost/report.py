"""A job's cost as JSON holds it, and the tables that are printed of it."""

from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np
from gpu_cost.cost import PARTS, Cost

Record = dict[str, Any]
_COUNTS = "launches", "syncs", "calls", "copies", "copied_bytes", "operations", "memory_bytes"
_LOOPS_SHOWN = 15


def record(cost: Cost) -> Record:
    """Its loops come in order of their estimated time."""
    places = sorted(cost.places.items(), key=lambda item: -item[1]["seconds"])
    return {
        **{name: round(cost.totals[name]) for name in _COUNTS},
        "threads_per_launch": _median(cost.threads),
        "peak_device_bytes": cost.peak_bytes,
        "tf32_instructions": cost.tf32.total(),
        "float_atomic_instructions": cost.float_atomics.total(),
        "estimated_seconds": _rounded(cost.seconds.total()),
        "estimated_seconds_by_part": {part: _rounded(cost.seconds[part]) for part in PARTS},
        "tf32_sources": sorted(cost.tf32),
        "float_atomic_sources": sorted(cost.float_atomics),
        "library_calls": {name: round(times) for name, times in cost.library_calls.items()},
        "cpu_chunks": cost.totals["cpu_chunks"],
        "uncounted_loops": sorted(cost.uncounted),
        "loops": {
            place: {name: round(spent[name]) for name in ("turns", "launches", "syncs")}
            | {"estimated_seconds": _rounded(spent["seconds"])}
            for place, spent in places
        },
    }


def table(records: dict[str, Record]) -> str:
    """In Markdown, with a row for each job, and below it what else a reader should know."""
    heads = "Job", "Launches", "Syncs", "Threads", "Memory, MB", "TF32", "Atomics", "Estimate, s"
    rows = [
        (
            f"`{job}`",
            *(each[name] for name in ("launches", "syncs", "threads_per_launch")),
            _rounded(each["peak_device_bytes"] / 1e6),
            *(each[name] for name in ("tf32_instructions", "float_atomic_instructions")),
            each["estimated_seconds"],
        )
        for job, each in records.items()
    ]
    notes = [f"- `{job}`: {' '.join(_notes(each))}" for job, each in records.items()]
    return "\n".join([_markdown(heads, rows), "", *notes])


def loops_table(job: str, each: Record) -> str:
    """Where a job's estimated time goes."""
    rows = [(place, *spent.values()) for place, spent in each["loops"].items()]
    parts = ", ".join(f"{part} {s:g}" for part, s in each["estimated_seconds_by_part"].items())
    heads = f"Loop of `{job}`", "Turns", "Launches", "Syncs", "Estimate, s"
    return f"{_markdown(heads, rows[:_LOOPS_SHOWN])}\n\nEstimated seconds: {parts}."


def _notes(each: Record) -> Iterable[str]:
    yield f"{each['description']}."
    if each["cpu_chunks"]:
        yield "Some or all of it stays on the CPU, which the estimate leaves out."
    for words, name in (
        ("TF32 at", "tf32_sources"),
        ("Atomics at", "float_atomic_sources"),
        ("Counted as one turn, for want of a count:", "uncounted_loops"),
    ):
        if each[name]:
            yield f"{words} {', '.join(each[name])}."


def _markdown(heads: Sequence[str], rows: Iterable[Sequence[Any]]) -> str:
    cells = [[each if isinstance(each, str) else f"{each:,}" for each in row] for row in rows]
    return "\n".join(f"| {' | '.join(row)} |" for row in (heads, ["---"] * len(heads), *cells))


def _median(threads: Counter[int]) -> int:
    if not threads.total():
        return 0
    widths, launches = zip(*threads.items(), strict=True)
    return int(np.quantile(widths, 0.5, weights=launches, method="inverted_cdf"))


def _rounded(number: float) -> float:
    return float(f"{number:.3g}")
