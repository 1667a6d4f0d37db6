"""Which GPUs a task takes, and the batch script, under mocks of SLURM's variables and commands."""

import os
import signal
import subprocess
import sys
import time
from contextlib import suppress
from pathlib import Path

import pandas as pd
import pytest
import workloads as w

import jaxbayes as jb
from jaxbayes.runtime.placement._gpus import share_memory
from jaxbayes.runtime.placement._slurm import Place, place_in_step

SCRIPT = Path(__file__).parents[2] / "scripts/cluster.sbatch"
FOUR, ALONE = "0,1,2,3", [[0], [1], [2], [3]]


@pytest.fixture
def install(tmp_path, monkeypatch):
    """Makes a command, ahead of any real one."""
    (folder := tmp_path / "bin").mkdir()
    monkeypatch.setenv("PATH", str(folder), prepend=os.pathsep)

    def install(name, text):
        (folder / name).write_text(f"#!/usr/bin/env bash\n{text}\n")
        (folder / name).chmod(0o755)

    return install


def variables(tasks, local, visible, **slurm):
    """Those of a task on the first of two nodes that have `tasks` each."""
    step = {"JOB_ID": 4097, "STEP_NODELIST": "gpu[07-12,15],big1", "STEP_NUM_NODES": 2, "NODEID": 0}
    step |= {"STEP_NUM_TASKS": 2 * tasks, "PROCID": local, "LOCALID": local}
    found = {f"SLURM_{name}": str(value) for name, value in (step | slurm).items()}
    return found | ({} if visible is None else {"CUDA_VISIBLE_DEVICES": visible})


def gpus_of(tasks, visible, **slurm):
    return [place_in_step(variables(tasks, i, visible, **slurm)).gpus for i in range(tasks)]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("visible", "slurm", "gpus", "sharers"),
    [
        (FOUR, {}, [None], 1),
        (FOUR, {}, ALONE, 1),
        ("0", {}, [None] * 4, 1),
        ("0", {"GPUS_ON_NODE": 4}, [None] * 4, 1),
        ("GPU-8a,GPU-1f", {}, [[0], [1]], 1),
        ("NoDevFiles", {}, [None] * 2, 1),
        # Fewer tasks than GPUs.
        ("4,5,6,7", {}, [[0, 1], [2, 3]], 1),
        (FOUR, {}, ALONE[:3], 1),
        # More tasks than GPUs.
        ("0,1", {}, [[0], [1], [0], [1], [0]], 3),
        ("0", {"GPUS_ON_NODE": 1}, [None] * 2, 2),
        # --gpu-bind=closest, and mask_gpu.
        ("0,1", {"GPUS_ON_NODE": 4}, [[0], [1], [0], [1]], 1),
        ("0,1", {"GPUS_ON_NODE": 4}, [None] * 2, 1),
        # Unequal nodes, and the second of them.
        (FOUR, {"STEP_TASKS_PER_NODE": "2(x2),3", "NODEID": 1}, ALONE[:2], 1),
        ("0,1", {"STEP_TASKS_PER_NODE": "2(x2),3", "NODEID": 2}, [[0], [1], [0]], 2),
        (FOUR, {"TRES_PER_TASK": "cpu=4,gres/gpumem=2"}, ALONE, 1),
    ],
)
def test_the_tasks_of_a_node_divide_its_gpus(visible, slurm, gpus, sharers):
    for local, own in enumerate(gpus):
        place = place_in_step(variables(len(gpus), local, visible, **slurm))
        assert place == Place("gpu07:61441", 2 * len(gpus), local, own, sharers)


@pytest.mark.quick
@pytest.mark.parametrize(
    "asked",
    [
        *({"GPUS_PER_TASK": text} for text in ("2", "a100:2", "volta:1,kepler:1")),
        *(
            {"TRES_PER_TASK": text}
            for text in ("gres:gpu:2", "cpu:8,gres/gpu:2", "cpu=8,gres/gpu=2", "gres/gpu:a100=2")
        ),
    ],
)
def test_gpus_per_task_in_each_spelling_with_and_without_binding(asked):
    assert gpus_of(3, "0,1", **asked) == [None] * 3
    # Under --gpu-bind=none, each sees them all.
    assert gpus_of(2, "0,1,2,3,4,5", **asked) == [[0, 1], [2, 3]]


def test_no_task_asks_for_a_gpu_that_it_cannot_see():
    requests = {}, {"GPUS_ON_NODE": 8}, {"GPUS_ON_NODE": 3}, {"TRES_PER_TASK": "gres/gpu=3"}
    for tasks in range(1, 10):
        for visible in range(9):
            for slurm in requests:
                for gpus in gpus_of(tasks, ",".join(map(str, range(visible))), **slurm):
                    assert gpus is None or (gpus and set(gpus) <= set(range(visible)))


def test_without_a_variable_the_driver_is_asked_and_the_users_choice_stands(install):
    install("nvidia-smi", "echo 'GPU 0: A100'; echo 'GPU 1: A100'")
    assert gpus_of(3, None) == [[0], [1], [0]]
    assert place_in_step(variables(2, 1, None) | {"ROCR_VISIBLE_DEVICES": FOUR}).gpus == [2, 3]
    assert place_in_step(variables(2, 1, FOUR) | {"JAX_LOCAL_DEVICE_IDS": "3"}).gpus is None
    with pytest.raises(jb.InputError, match="SLURM_PROCID must be a whole number"):
        place_in_step(variables(2, 1, FOUR, PROCID="one"))


def test_tasks_on_one_gpu_divide_its_memory_unless_the_user_has(monkeypatch):
    own = {"XLA_PYTHON_CLIENT_MEM_FRACTION": ".1"}
    cases = ({}, 1, {}), ({}, 3, {"XLA_CLIENT_MEM_FRACTION": "0.25"}), (own, 3, own)
    for before, sharers, after in cases:
        with monkeypatch.context() as patch:
            patch.setattr(os, "environ", environment := dict(before))
            share_memory(sharers)
        assert environment == after


@pytest.fixture
def submit(install, tmp_path):
    """Starts the script as SLURM would. Its one task is whatever `jaxbayes` has been installed."""
    install(
        "srun", 'echo "$@" > srun; while [[ $1 == -* ]]; do shift; done; echo $$ > task; exec "$@"'
    )
    install("scancel", '[[ $2 == 77 ]] && kill -s "${1#--signal=}" "$(cat task)"')
    install("scontrol", 'echo "$@" >> scontrol')
    (tmp_path / "a.toml").write_text('command = "curve"\nfile = "a.csv"\ndictionary = "step"\n')
    jobs = []

    def submit(*flags, **slurm):
        job = {"JOB_ID": 77, "CPUS_PER_TASK": 4} | slurm
        environment = os.environ | {f"SLURM_{name}": str(value) for name, value in job.items()}
        command = ["bash", SCRIPT, "a.toml", *flags]
        jobs.append(subprocess.Popen(command, cwd=tmp_path, env=environment, process_group=0))
        return jobs[-1]

    yield submit
    for job in jobs:
        if job.poll() is None:
            with suppress(ProcessLookupError):
                os.killpg(job.pid, signal.SIGKILL)
            job.wait()


def wait_for(path, job):
    while not path.exists():
        assert job.poll() is None
        time.sleep(0.01)


def warn_of_the_time_limit(job):
    """With the signal that the script's own header asks for."""
    name = SCRIPT.read_text().partition("#SBATCH --signal=B:")[2].partition("@")[0]
    job.send_signal(signal.Signals[f"SIG{name}"])


@pytest.mark.parametrize(
    ("event", "status", "restarts", "requeued"),
    [
        ("time", 143, 0, True),
        ("time", 143, 20, False),
        ("time", 0, 0, False),
        ("cancel", 143, 0, False),
        ("failure", 2, 0, False),
    ],
)
def test_only_a_job_that_ran_out_of_time_is_requeued_and_only_once_it_has_saved(
    install, submit, tmp_path, event, status, restarts, requeued
):
    save = f"sleep 0.1; [[ -e scontrol ]] || touch saved; exit {status}"
    install("jaxbayes", f"trap '{save}' TERM; touch running; while :; do sleep 0.01; done")
    wait_for(tmp_path / "running", job := submit(RESTART_COUNT=restarts))
    if event == "time":
        warn_of_the_time_limit(job)
    else:
        os.kill(int((tmp_path / "task").read_text()), signal.SIGTERM)
    if event == "cancel":
        job.terminate()
    assert job.wait(30) == status
    assert (tmp_path / "saved").exists()
    assert (tmp_path / "scontrol").exists() == requeued


def test_the_users_checkpoint_is_kept_and_the_first_task_is_not_killed(install, submit, tmp_path):
    install("jaxbayes", "")
    for flags, entry in (["--checkpoint=mine"], ""), ([], 'checkpoint = "mine"'):
        (tmp_path / "a.toml").write_text(entry)
        assert submit(*flags).wait(30) == 0
        options, command = (tmp_path / "srun").read_text().split("jaxbayes", 1)
        assert command.split() == ["run", "a.toml", *flags, "--cluster", "slurm"]
        assert {"--kill-on-bad-exit=0", "--cpus-per-task=4"} <= set(options.split())


# The command as a lone task. The first time, it stalls in its third batch until it is stopped.
TASK = """
import os, sys, time, jaxbayes, jaxbayes.cli._main as cli, jaxbayes.runtime._plans as plans
jaxbayes.join_cluster, start = lambda *_: 0, plans.start
def counted(chunks):
    with open("batches", "a") as file:
        print(chunks[0].steps.first, file=file)
    if len(open("batches").readlines()) == 3:
        open("stalled", "w").close()
        time.sleep(600)
    return start(chunks)
plans.start = counted
sys.exit(cli.main())
"""


@pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
def test_a_requeued_job_goes_on_to_the_draws_of_an_unbroken_run(install, submit, tmp_path):
    x, y = w.step_series(50, 0)
    pd.DataFrame({"x": x, "y": y}).to_csv(tmp_path / "a.csv", index=False)
    with (tmp_path / "a.toml").open("a") as config:
        config.writelines(f"{name} = {value}\n" for name, value in w.SHORT.items())
    (tmp_path / "task.py").write_text(TASK)
    install("jaxbayes", f'exec "{sys.executable}" task.py "$@"')
    wait_for(tmp_path / "stalled", job := submit("--out=out"))
    warn_of_the_time_limit(job)
    assert job.wait(60) == 143
    assert submit("--out=out", RESTART_COUNT=1).wait(300) == 0
    assert (tmp_path / "scontrol").read_text() == "requeue 77\n"
    # It began again with the batch that had stalled, and not with the first.
    first, _, stalled, resumed, *_ = (tmp_path / "batches").read_text().split()
    assert first != stalled == resumed
    found = jb.load(tmp_path / "out/fit.jaxbayes").curves([5, 30])
    assert (found == w.curve(dictionary="step")).all()
