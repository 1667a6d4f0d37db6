"""The one chain loop: chunks, thinning, progress, checkpoints, and growth of full padded sets."""

from collections.abc import Generator, Iterable, Iterator, Sequence
from typing import Any, NamedTuple, TypeVar

import numpy as np
from jaxtyping import PyTree
from tqdm import tqdm

from jaxbayes.runtime._checkpoint import Journal, journal_of
from jaxbayes.runtime._chunk import CHUNK_DRAWS, Sampler, Stretch
from jaxbayes.runtime._cluster import team
from jaxbayes.runtime._pieces import Piece, capacity_of, grown, piece_of
from jaxbayes.runtime._schedule import Walk, interleave
from jaxbayes.runtime._tasks import Lane, Placed

T = TypeVar("T")


class Chains(NamedTuple):
    """Where a run stands. `seed` and `steps` fix every random number still to come.

    Chains that are parts of one batch have the `same_keys`, and tell their own rows apart.
    """

    states: Sequence[PyTree]
    seed: int
    steps: int = 0
    same_keys: bool = False


class Job(NamedTuple):
    """Take `draws` x `thin` steps of every chain, and keep each `thin`-th state if `keep`.

    When a chunk's counts have `overflows`, every `Padded` in the states is doubled, up to
    `max_capacity`, and the chunk is run again. The draws are then those that an unbounded set
    would give, up to rounding. With `progress=None` the bar shows only on a terminal.
    """

    sampler: Sampler
    problem: PyTree
    chains: Chains
    draws: int
    thin: int = 1
    keep: bool = True
    max_capacity: int = 0
    progress: bool | None = False
    label: str = "sampling"


class Run(NamedTuple):
    """`draws` has leading axes (chain, draw). `totals` sums the steps' counts over all chains."""

    chains: Chains
    draws: PyTree
    totals: PyTree

    def then(self, later: "Run") -> "Run":
        first, second = (Piece(0, r.chains.states, (r.draws,), r.totals) for r in (self, later))
        whole = first.then(second)
        return Run(later.chains, whole.draws(), whole.totals)


# Inference that yields its jobs and is sent their runs, so that many can share the devices.
Plan = Generator[Job, Run, T]


def run_chains(sampler: Sampler, problem: PyTree, chains: Chains, **options: Any) -> Run:
    """Do one `Job`."""
    (run,) = interleave([_chain_loop(Job(sampler, problem, chains, **options), journal_of(0))], 1)
    return run


def follow(plans: Iterable[tuple[int, Plan[T]]], most: int = 1) -> Iterator[tuple[int, T]]:
    """The results of numbered plans as they finish, with at most `most` under way at once."""

    def walk(number: int, plan: Plan[T]) -> Walk[tuple[int, T]]:
        run: Any = None
        while True:
            try:
                job = plan.send(run)
            except StopIteration as end:
                return number, end.value
            run = yield from _chain_loop(job, journal_of(number))

    return interleave((walk(*numbered) for numbered in plans), most)


def progress_bar(progress: bool | None, label: str, unit: str, total: int | None = None) -> tqdm:
    hidden = None if progress is None else not progress
    return tqdm(
        total=total, desc=label, unit=unit, disable=team().process > 0 or hidden, leave=False
    )


def _chain_loop(job: Job, journal: Journal) -> Walk[Run]:
    problem, chains, whole = Placed(job.problem), job.chains, Piece(0, job.chains.states)
    with progress_bar(job.progress, job.label, "step", job.draws * job.thin) as bar:
        while left := job.draws - whole.size:
            place = {"step": chains.steps, "thin": job.thin, "keep": job.keep}
            piece = journal.replay(place, left, job.sampler, problem.host, chains.states)
            if piece is None:
                piece = yield from _next_piece(job, problem, chains, min(CHUNK_DRAWS, left))
                journal.record(place, piece, same_job=whole.size > 0)
            whole = whole.then(piece)
            chains = chains._replace(
                states=piece.states, steps=chains.steps + piece.size * job.thin
            )
            bar.update(piece.size * job.thin)
    return Run(chains, whole.draws(), whole.totals)


def _next_piece(job: Job, problem: Placed, chains: Chains, size: int) -> Walk[Piece]:
    stretch = Stretch(np.uint32(chains.seed), *map(np.int32, (chains.steps, size, job.thin)))
    states = chains.states
    while True:
        chunks = yield [
            Lane(job.sampler, problem, stretch, np.int32(0 if chains.same_keys else i), state)
            for i, state in enumerate(states)
        ]
        piece = piece_of(chunks, size, job.keep)
        overflowed = getattr(piece.totals, "overflows", 0)
        if not overflowed or (capacity := capacity_of(states[0])) >= job.max_capacity:
            return piece
        states = grown(states, min(2 * capacity, job.max_capacity))
