"""Reads a task's place in a job step from the variables that `srun` sets."""

import re
from collections.abc import Mapping
from typing import NamedTuple

from jaxbayes._errors import InputError
from jaxbayes.runtime.placement._gpus import visible_gpus

_NEEDED = "JOB_ID", "STEP_NODELIST", "STEP_NUM_NODES", "STEP_NUM_TASKS", "PROCID", "LOCALID"
_FIRST_PORT, _PORTS = 61440, 4096
# Releases write gres:gpu:2, gres/gpu:2 or gres/gpu=2, and may put a type before the count.
_GPU_TRES = re.compile(r"gres[/:]gpu([:=].*)?")


class Place(NamedTuple):
    """Where a process stands in its cluster.

    Attributes:
        gpus: Those that it takes, of the ones it can see. None takes them all.
        sharers: The most processes that use any one of its node's GPUs.
    """

    coordinator: str
    processes: int
    process: int
    gpus: list[int] | None = None
    sharers: int = 1


def place_in_step(environment: Mapping[str, str]) -> Place:
    """The coordinator is the step's first host, at a port that the job's number gives."""
    if absent := [name for name in _NEEDED if f"SLURM_{name}" not in environment]:
        raise InputError(
            f"SLURM_{absent[0]} is not set. Start the program with srun, or give the coordinator's "
            "HOST:PORT with `processes` and `process`."
        )
    # The first host of "node[07-12,15],big1" is node07.
    host = re.sub(r"\[(\w+)[^]]*]", r"\1", environment["SLURM_STEP_NODELIST"]).split(",")[0]
    job, tasks, task = (_number(environment, n) for n in ("JOB_ID", "STEP_NUM_TASKS", "PROCID"))
    port = environment.get("JAX_COORDINATOR_PORT") or _FIRST_PORT + job % _PORTS
    return Place(f"{host}:{port}", tasks, task, *_choose_gpus(environment))


def _choose_gpus(environment: Mapping[str, str]) -> tuple[list[int] | None, int]:
    """A task's GPUs and their sharers, as in `Place`.

    Options such as --gpu-bind do not always reach the task as variables. So it goes by counts: one
    that sees no more than its share has been bound, and any other picks from what it sees.
    """
    visible, layout = visible_gpus(environment), _tasks_on_each_node(environment)
    if not visible or environment.get("JAX_LOCAL_DEVICE_IDS"):
        return None, 1
    tasks = layout[min(_number(environment, "NODEID"), len(layout) - 1)]
    on_node, asked = _number(environment, "GPUS_ON_NODE"), _gpus_per_task(environment)
    # A lone visible GPU is taken to be the task's own, unless SLURM has given the node's count.
    on_node = on_node or (visible if visible > 1 else tasks)
    sharers = 1 if asked else -(-tasks // on_node)
    if max(layout) == 1:
        return None, sharers
    # Every process needs as many as the others, whose nodes may have more tasks.
    share = asked or (max(on_node // tasks, 1) if len(set(layout)) == 1 else 1)
    if share >= visible:
        return None, sharers
    first = _number(environment, "LOCALID") % (visible // share) * share
    return list(range(first, first + share)), sharers


def _tasks_on_each_node(environment: Mapping[str, str]) -> list[int]:
    """SLURM writes [2, 2, 2, 1] as "2(x3),1". Without that, tasks are taken to be dealt in turn."""
    runs = re.findall(r"(\d+)(?:\(x(\d+)\))?", environment.get("SLURM_STEP_TASKS_PER_NODE", ""))
    tasks, nodes = _number(environment, "STEP_NUM_TASKS"), _number(environment, "STEP_NUM_NODES")
    listed = [int(count) for count, repeats in runs for _ in range(int(repeats or 1))]
    return listed or [len(range(node, tasks, nodes)) for node in range(nodes)]


def _gpus_per_task(environment: Mapping[str, str]) -> int:
    """Of all types together, or 0 if the step did not ask for GPUs by the task."""
    resources = environment.get("SLURM_TRES_PER_TASK", "").split(",")
    requests = [each for each in resources if _GPU_TRES.fullmatch(each)]
    requests = requests or environment.get("SLURM_GPUS_PER_TASK", "").split(",")
    counts = [re.split("[:=]", each)[-1] for each in requests if each]
    return sum(int(count) if count.isdigit() else 1 for count in counts)


def _number(environment: Mapping[str, str], name: str) -> int:
    """One of SLURM's whole numbers, or 0 if it is not set."""
    if not (text := environment.get(f"SLURM_{name}", "0")).isdigit():
        raise InputError(f"SLURM_{name} must be a whole number, as srun sets it; got {text!r}.")
    return int(text)
