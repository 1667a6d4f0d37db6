"""The one chain loop: runs a job chunk by chunk, with checkpoints and progress."""

import jax
import numpy as np

from jaxbayes.infer._padded import capacity_of, grow
from jaxbayes.runtime._advance import CHUNK_DRAWS, Steps
from jaxbayes.runtime._capacity import doubling, grow_until_enough
from jaxbayes.runtime._jobs import Chains, Job, Run, summed
from jaxbayes.runtime._plans import Plan, plan_number
from jaxbayes.runtime._progress import progress_bar
from jaxbayes.runtime._trees import stack
from jaxbayes.runtime.checkpoint._journal import journal_of
from jaxbayes.runtime.placement._chunks import Chunk, PlacedProblem


def run_job(job: Job) -> Plan[Run]:
    """Read from the checkpoint as much of the job as it has, and compute the rest."""
    problem = PlacedProblem(job.problem, job.sampler.sums_over_rows)
    run, journal = Run(job.chains), journal_of(plan_number(), job)
    with progress_bar(job.progress, job.label, "step", job.draws * job.thin) as bar:
        while left := job.draws - run.size:
            if (part := journal.replay(run.chains, left)) is None:
                part = yield from _compute(job, problem, run.chains, min(CHUNK_DRAWS, left))
                journal.record(run.chains, part)
            run = run.then(part)
            bar.update(part.size * job.thin)
    return run.joined()


def _compute(job: Job, problem: PlacedProblem, chains: Chains, size: int) -> Plan[Run]:
    """One chunk of every chain. If a padded set overflows, all are run again with more slots."""

    def steps_of(chain: int) -> Steps:
        numbers = 0 if chains.same_keys else chain, chains.steps, size, job.thin
        return Steps(np.uint32(chains.seed), *map(np.int32, numbers))

    def attempt(capacity: int, _: Run | None) -> Plan[Run]:
        outputs = yield [
            Chunk(job.sampler, problem, steps_of(chain), grow(state, capacity))
            for chain, state in enumerate(chains.states)
        ]
        states, rows, counts = zip(*outputs, strict=True)
        parts = (jax.tree.map(lambda a: a[:, :size], stack(rows)),) if job.keep else ()
        after = chains._replace(states=states, steps=chains.steps + size * job.thin)
        return Run(after, size, parts, summed(counts))

    capacities = doubling(capacity_of(chains.states[0]), job.max_capacity)
    return grow_until_enough(capacities, attempt, lambda run: job.sampler.overflowed(run.totals))
