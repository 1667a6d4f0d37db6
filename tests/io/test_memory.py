from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pandas as pd
import pytest
import workloads as w
from numpyro.infer import MCMC

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.io import _cgroups, _memory
from jaxbayes.io.tables._read import read_table

pytestmark = pytest.mark.quick
X = np.random.default_rng(0).normal(size=(2000, 3))
SITES = pd.DataFrame({"site": [f"s{i % 1000}" for i in range(2000)]})


@pytest.mark.parametrize(
    ("fit", "cure"),
    [
        (lambda: jb.fit_curve(*X.T[:2], draws=10**5), "Lower `draws`"),
        (lambda: jb.fit_curves(X[:, 0], X.T, chains=10**4), "`chains`"),
        (lambda: jb.select_variables(X.T.repeat(400, 0), X[:1200, 0]), "fewer columns"),
        (lambda: jb.select_variables(X, X[:, 0], particles=10**6), "`particles`"),
        (lambda: jb.fit_density_regression(SITES, X[:, 0]), "'site', which has 1000 levels"),
        (lambda: jb.deconvolve(X, method="gibbs", chains=10**4), "Lower `chains`"),
    ],
)
def test_a_fit_that_cannot_fit_in_memory_is_refused_before_it_runs(monkeypatch, fit, cure):
    monkeypatch.setattr(_memory, "total_memory", lambda: 2e7)
    monkeypatch.setattr("jax.stages.Lowered.compile", pytest.fail)
    with pytest.raises(jb.InputError, match=f"needs at least .* GB of memory.*{cure}"):
        fit()


V1, V2, JOB = "memory.limit_in_bytes", "memory.max", "slurm/job_7"
UNLIMITED = 2**63 - 4096


@pytest.mark.parametrize(
    ("groups", "root", "limits"),
    [
        # SLURM limits the job, and not the task. Another job's limit does not count.
        (f"0::/{JOB}/step_0/task_0", "/", {f"2/{JOB}/step_0/{V2}": "max", f"2/{JOB}/{V2}": 1000}),
        (f"0::/{JOB}", "/", {f"2/{JOB}/{V2}": 1000, f"2/{V2}": 5000, f"2/slurm/job_8/{V2}": 5}),
        (
            f"5:cpu:/other\n4:blkio,memory:/{JOB}/step_0\n0::/",
            "/",
            {f"1/{JOB}/step_0/{V1}": UNLIMITED, f"1/{JOB}/{V1}": 1000, f"1/other/{V1}": 5},
        ),
        # Containers, with a namespace of their own and without.
        ("0::/", "/", {f"2/{V2}": 1000}),
        ("4:memory:/docker/a/inner", "/docker/a", {f"1/inner/{V1}": 1000, f"1/{V1}": 5000}),
        ("4:memory:/", "/docker/a", {f"1/{V1}": 1000}),
    ],
)
def test_the_least_limit_of_the_jobs_cgroups_counts(tmp_path, monkeypatch, groups, root, limits):
    mounts = (
        f"40 36 0:36 {root} {tmp_path}/1 rw shared:9 - cgroup cgroup rw,blkio,memory\n"
        f"46 36 0:42 {root} {tmp_path}/2 rw - cgroup2 cgroup2 rw\n"
    )
    monkeypatch.setattr(_cgroups, "_PROCESS", tmp_path)
    assert 1e8 < _memory.total_memory() < np.inf
    files = limits | {"cgroup": groups, "mountinfo": mounts, "table": "x\n" + "1\n" * 200}
    for name, text in files.items():
        (tmp_path / name).parent.mkdir(parents=True, exist_ok=True)
        (tmp_path / name).write_text(f"{text}\n")
    assert _memory.total_memory() == 1000
    with pytest.raises(jb.InputError, match=r"Reading .* needs at least"):
        read_table(str(tmp_path / "table"))


@pytest.fixture
def small_device(monkeypatch):
    device = mock.Mock(memory_stats=lambda: {"bytes_limit": 5000})
    monkeypatch.setattr("jaxbayes.runtime.placement._devices.local_devices", lambda: (device,))


@pytest.mark.usefixtures("small_device")
@pytest.mark.parametrize(
    "fit",
    [
        lambda: jb.select_variables(*w.regression(60, 40)),
        lambda: jb.deconvolve(X, method="gibbs"),
    ],
)
def test_a_fit_that_the_host_could_hold_is_refused_by_a_small_device(monkeypatch, fit):
    monkeypatch.setattr("jax.stages.Lowered.compile", pytest.fail)
    with pytest.raises(jb.InputError, match=r"on one device.*JAX_PLATFORMS=cpu"):
        fit()


def exhaust(*_, **__):
    """XLA's own error, since no machine has a petabyte."""
    with jax.ensure_compile_time_eval():
        jnp.zeros((2**24, 2**24)).block_until_ready()


def greedy_model():
    numpyro.sample("x", numpyro.distributions.Normal())
    exhaust()


@pytest.mark.parametrize(
    ("fit", "cure"),
    [
        (w.curve, "`chains`"),
        (w.curves, "`chains`"),
        (w.selection, "`particles`"),
        (w.stochastic, "`restarts`"),
        (w.density, "`max_experts`"),
        (lambda: jb.smc(greedy_model), "`particles`"),
        (lambda: jb.svi(greedy_model, greedy_model), "`restarts`"),
        (
            lambda: MCMC(jb.RJMCMC(greedy_model), num_warmup=1, num_samples=1).run(
                jax.random.key(0)
            ),
            "capacity",
        ),
    ],
)
def test_a_device_that_runs_out_is_explained(monkeypatch, fit, cure):
    monkeypatch.setattr("jaxbayes.runtime._plans.start", exhaust)
    with pytest.raises(jb.InputError, match=f"device ran out of memory.*{cure}.*MEM_FRACTION"):
        fit()


@pytest.mark.parametrize(
    "shape",
    [
        (2**29, 2**29),
        pytest.param(
            (2**31 - 1, 2**31 - 1, 4),
            marks=pytest.mark.skipif(jax.__version_info__ < (0, 12), reason="XLA aborts on it"),
        ),
    ],
)
def test_an_array_too_large_for_any_machine_is_explained(shape):
    explained = pytest.raises(jb.InputError, match=r"ran out of memory.*Use less\.")
    with explained, _memory.explaining_exhaustion("Use less."):
        jnp.zeros(shape).block_until_ready()


@pytest.mark.parametrize("where", ["jaxbayes.runtime._plans.start", "jaxbayes.fit_curve"])
def test_the_command_explains_a_gpu_that_runs_out_and_no_other_error(
    tmp_path, monkeypatch, capsys, where
):
    pd.DataFrame(X[:50, :2], columns=["x", "y"]).to_csv(table := tmp_path / "a.csv", index=False)
    words = (
        "RESOURCE_EXHAUSTED: Out of memory while trying to allocate 8.00GiB.\nBuffers:",
        "INTERNAL: No",
    )
    monkeypatch.setattr(where, mock.Mock(side_effect=map(jax.errors.JaxRuntimeError, words)))
    assert main(["curve", str(table)]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert "ran out of memory (Out of memory while trying to allocate 8.00GiB)" in line
    assert ("--chains" in line) == where.endswith("start")
    with pytest.raises(jax.errors.JaxRuntimeError, match="INTERNAL"):
        main(["curve", str(table)])
