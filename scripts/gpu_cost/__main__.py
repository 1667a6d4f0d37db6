"""Estimates what fits would cost on one A100, from the programs that XLA compiles for it.

No GPU is used, and no time is measured. docs/gpu.md has the method and its assumptions.
"""

import argparse
import json
import sys
import warnings
from contextlib import redirect_stdout

import jax
from gpu_cost.jobs import JOBS, Job
from gpu_cost.meter import Meter
from gpu_cost.report import Record, loops_table, record, table

import jaxbayes as jb


def estimate(job: Job) -> Record:
    """Run the job under a meter of its own."""
    meter = Meter()
    with warnings.catch_warnings(action="ignore", category=jb.FitWarning), meter.running():
        job.fit(meter)
    return {"description": job.description} | record(meter.cost)


def main(arguments: list[str] | None = None) -> None:
    parser = argparse.ArgumentParser("python3 scripts/run.py gpu-cost", description=__doc__)
    parser.add_argument("jobs", nargs="*", metavar="JOB", help=f"of {', '.join(JOBS)}; or all")
    parser.add_argument("--json", action="store_true", help="print every figure, keyed by job")
    parser.add_argument("--where", action="store_true", help="list each job's costliest loops")
    options = parser.parse_intermixed_args(arguments)
    if unknown := [name for name in options.jobs if name not in JOBS]:
        parser.error(f"there is no job {unknown[0]!r}. Choose from {', '.join(JOBS)}.")
    # A program that came from the cache would leave no kernels to read.
    jax.config.update("jax_enable_compilation_cache", False)
    records = {}
    with redirect_stdout(sys.stderr):
        for name in dict.fromkeys(options.jobs or JOBS):
            print(f"Estimating {name} ...")
            records[name] = estimate(JOBS[name])
    if options.json:
        print(json.dumps(records, indent=2))
        return
    loops = [loops_table(name, each) for name, each in records.items() if options.where]
    print("Estimates for one A100. No time here was measured.", table(records), *loops, sep="\n\n")


if __name__ == "__main__":
    main()
