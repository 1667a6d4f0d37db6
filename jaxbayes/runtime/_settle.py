"""The one loop for a run whose length is not known beforehand."""

from collections.abc import Callable

from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Job, Run
from jaxbayes.runtime._plans import Plan
from jaxbayes.runtime._progress import Progress


def run_until_settled(
    job: Job,
    next_round: Callable[[Job, Run], Job | None],
    settled: Callable[[Run], bool],
    *,
    discard: bool = False,
    bar: Progress | None = None,
) -> Plan[tuple[Run, Job]]:
    """Run in rounds, each from where the one before ended. Gives the run and its last job.

    Args:
        job: The first round.
        next_round: `(last job, run so far) -> ` the next job, or None if no more is allowed.
            Its chains are set here.
        settled: `run so far -> ` whether that is enough.
        discard: A round that has not settled is warm-up, and its draws and counts are dropped.
        bar: Counts the steps of all the rounds. Without it, each round has its own.
    """
    run = yield from run_job(job, bar)
    return (yield from go_on_until_settled(job, run, next_round, settled, discard=discard, bar=bar))


def go_on_until_settled(
    job: Job,
    run: Run,
    next_round: Callable[[Job, Run], Job | None],
    settled: Callable[[Run], bool],
    *,
    discard: bool = False,
    bar: Progress | None = None,
) -> Plan[tuple[Run, Job]]:
    """As `run_until_settled`, when the first round has already given its `run`."""
    while (following := next_round(job, run)) is not None and not settled(run):
        job = following._replace(chains=run.chains)
        later = yield from run_job(job, bar)
        run = later if discard else run.then(later).joined()
    return run, job
