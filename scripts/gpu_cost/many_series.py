"""Lets a few series stand for many, which a CPU could not fit in any reasonable time.

The library chooses the chains and the batches as it would for the many, and the program of that
size is the one that is priced. The few are fitted, which gives its trip counts and calls.
"""

import math
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from functools import partial
from typing import Any

import jax
from gpu_cost.meter import Meter, Scale
from gpu_cost.pretend import replacing
from jaxtyping import PyTree

from jaxbayes.models.curves._strategy import choose_width
from jaxbayes.runtime._budget import most_at_once
from jaxbayes.runtime._lockstep import Common, Each
from jaxbayes.runtime.placement._accelerator import _padded_count, _program, start_on_accelerators
from jaxbayes.runtime.placement._chunks import Chunk, Pending
from jaxbayes.runtime.placement._compile import abstract


@contextmanager
def standing_for(many: int, few: int, meter: Meter) -> Iterator[None]:
    """Inside this, `fit_curves` of `few` series is charged as if each had `many / few` copies."""
    batches = _Batches(many, few, meter)
    with (
        replacing(choose_width, lambda rows, settings, *_: choose_width(rows, settings, many)),
        replacing(most_at_once, batches.most_at_once),
        replacing(start_on_accelerators, batches.start),
        replacing(_padded_count, lambda chunks, *_: len(chunks)),
        replacing(_program, batches.program),
        # Whatever happens outside a batch happens once for each series.
        meter.scaled(Scale(many / few)),
    ):
        yield


class _Batches:
    """The many go in waves of the `most` that memory holds. The last wave is charged as full."""

    def __init__(self, many: int, few: int, meter: Meter) -> None:
        self._many, self._few, self._meter = many, few, meter
        self._most = self._rows = 0

    def most_at_once(self, count: int, *budget: Any) -> int:
        if count != self._few:
            raise ValueError("The few series must all be of one length and precision.")
        self._most = most_at_once(self._many, *budget)
        return count

    def start(self, chunks: Sequence[Chunk], by_rows: bool) -> Pending:
        chains = chunks[0].full_batch // self._few
        count = math.ceil(len(chunks) * min(self._most, self._many) / self._few)
        chunk = chunks[0]._replace(full_batch=self._most * chains)
        self._rows = _padded_count([chunk] * count, 1, False)
        scale = Scale(math.ceil(self._many / self._most), self._rows / len(chunks))
        scaled = partial(self._meter.scaled, scale)
        return scaled()(scaled()(start_on_accelerators)(chunks, by_rows))

    def program(
        self, sampler: Any, mesh: Any, structure: PyTree, shapes: tuple[Any, ...]
    ) -> Callable[..., Any]:
        large = abstract(_with_rows(self._rows, *jax.tree.unflatten(structure, shapes)))
        priced = _program(sampler, mesh, *large).program
        return partial(_program(sampler, mesh, structure, shapes), priced=priced)


def _with_rows(rows: int, common: Common, each: Each) -> tuple[Common, Each]:
    """The shapes of a batch's arguments, with a problem in each row even if the few share one."""
    sharding = each.taken.sharding

    def stacked(skipped: int, row: jax.ShapeDtypeStruct) -> jax.ShapeDtypeStruct:
        return jax.ShapeDtypeStruct((rows, *row.shape[skipped:]), row.dtype, sharding=sharding)

    each = jax.tree.map(partial(stacked, 1), each)
    if common.problem is not None:
        each = each._replace(problem=jax.tree.map(partial(stacked, 0), common.problem))
    return common._replace(problem=None), each
