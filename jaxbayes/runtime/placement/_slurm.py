"""Reads a task's place in a job step from the variables that `srun` sets."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxbayes._errors import InputError

_NEEDED = "JOB_ID", "STEP_NODELIST", "STEP_NUM_NODES", "STEP_NUM_TASKS", "PROCID", "LOCALID"
_FIRST_PORT, _PORTS = 61440, 4096


class Place(NamedTuple):
    """`gpus` are those that this process takes, of the ones it can see. None takes them all."""

    coordinator: str
    processes: int
    process: int
    gpus: list[int] | None = None


def place_in_step(environment: Mapping[str, str]) -> Place:
    """The coordinator is the step's first host, at a port that the job's number gives."""
    if absent := [name for name in _NEEDED if f"SLURM_{name}" not in environment]:
        raise InputError(
            f"SLURM_{absent[0]} is not set. Start the program with srun, or give the coordinator's "
            "HOST:PORT with `processes` and `process`."
        )
    job, hosts, nodes, tasks, task, local = (environment[f"SLURM_{name}"] for name in _NEEDED)
    # The first host of "node[07-12,15],big1" is node07.
    host = re.sub(r"\[(\w+)[^]]*]", r"\1", hosts).split(",")[0]
    port = environment.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + int(job) % _PORTS
    visible = environment.get("CUDA_VISIBLE_DEVICES")
    sees_only_its_own = "SLURM_GPUS_PER_TASK" in environment or (visible and "," not in visible)
    gpus = None if tasks == nodes or sees_only_its_own else [int(local)]
    return Place(f"{host}:{port}", int(tasks), int(task), gpus)
