"""Makes an environment for this checkout, then runs the example, tests, linters or a GPU task.

It needs only Python 3.11 or later. Each version of Python gets its own .venv-X.Y folder.
"""

import argparse
import hashlib
import os
import subprocess
import sys
import venv
from pathlib import Path

ROOT = Path(__file__).resolve().parents[1]
ENVIRONMENT = ROOT / ".venv-{}.{}".format(*sys.version_info)
# What compiles for a GPU without one. It is pinned, since the estimate reads XLA's dumps.
GPU_COMPILER = [
    *(f"{name}==0.10.2" for name in ("jax", "jaxlib", "jax-cuda12-pjrt", "jax-cuda12-plugin")),
    "nvidia-cuda-nvcc-cu12==12.9.86",
]

EXPORT_NILE = """
from statsmodels.datasets import nile
nile.load_pandas().data.astype(int).to_csv("results/nile.csv", index=False)
"""


def call(program: str, *arguments: str, environment: Path = ENVIRONMENT) -> None:
    path = environment / ("Scripts" if os.name == "nt" else "bin") / program
    if status := subprocess.call([str(path), *arguments], cwd=ROOT):
        sys.exit(status)


def install(extra: str, *others: str, environment: Path = ENVIRONMENT) -> None:
    """Install the checkout with an extra, and the `others`, unless they are there already."""
    stamp = environment / f"installed-{extra}"
    wanted = (ROOT / "pyproject.toml").read_bytes() + bytes(ROOT) + " ".join(others).encode()
    digest = hashlib.sha256(wanted).hexdigest()
    if stamp.exists() and stamp.read_text() == digest:
        return
    print(f"Installing jaxbayes[{extra}] into {environment.name} ...", file=sys.stderr)
    if not any(environment.glob("installed-*")):
        venv.create(environment, with_pip=True, symlinks=os.name != "nt")
    pip = "-m", "pip", "install", "--quiet", "--editable", f".[{extra}]", *others
    call("python", *pip, environment=environment)
    stamp.write_text(digest)


def example(arguments: list[str]) -> None:
    install("examples")
    (ROOT / "results").mkdir(exist_ok=True)
    call("python", "-c", EXPORT_NILE)
    print(
        "Yearly flow of the Nile at Aswan (Cobb 1978; public domain, from statsmodels).",
        file=sys.stderr,
    )
    call("jaxbayes", "curve", "results/nile.csv", "--out=results/nile", "--overwrite", *arguments)


def test(arguments: list[str]) -> None:
    """The quick tier, unless the arguments choose another with -m."""
    install("test")
    call("pytest", "--numprocesses=2", "--dist=worksteal", "-m", "quick", *arguments)


def lint(arguments: list[str]) -> None:
    install("lint")
    call("ruff", "check", *arguments)
    call("ruff", "format", "--check")
    call("mypy")
    call("lint-imports")


def gpu(arguments: list[str]) -> None:
    """The first argument is the extra that suits the driver, and the rest go to pytest."""
    if arguments[:1] not in (["cuda12"], ["cuda13"], ["installed"]):
        sys.exit("Give cuda12 or cuda13, whichever suits the driver, or installed to add neither.")
    install("test" if arguments[0] == "installed" else f"test,{arguments[0]}")
    # Otherwise the first of the tests' processes takes most of the GPU's memory.
    os.environ.setdefault("XLA_PYTHON_CLIENT_PREALLOCATE", "false")
    # The tests' own flags trade speed for quick compiling on a CPU.
    os.environ.setdefault("XLA_FLAGS", "")
    call("jaxbayes", "doctor")
    try:
        test(["-m", "not slow", *arguments[1:]])
    finally:
        os.environ["PYTHONPATH"] = str(ROOT / "scripts")
        call("python", "scripts/benchmarks/device_speed.py")


def gpu_cost(arguments: list[str]) -> None:
    """In an environment of its own, since the CUDA plugin would change what the tests run on."""
    if sys.platform != "linux":
        sys.exit("gpu-cost needs JAX's CUDA plugin, which is made for Linux only.")
    environment = ENVIRONMENT.with_name(f"{ENVIRONMENT.name}-gpu-cost")
    install("examples", *GPU_COMPILER, environment=environment)
    os.environ.update(PYTHONPATH=str(ROOT / "scripts"), JAX_PLATFORMS="cpu")
    # Flags and a precision that were set for other work would change the programs.
    for name in "XLA_FLAGS", "JAX_ENABLE_X64", "JAX_DEFAULT_MATMUL_PRECISION":
        os.environ.pop(name, None)
    os.environ.setdefault("TF_CPP_MIN_LOG_LEVEL", "3")
    call("python", "-m", "gpu_cost", *arguments, environment=environment)


def main() -> None:
    tasks = {task.__name__.replace("_", "-"): task for task in (example, test, lint, gpu, gpu_cost)}
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("task", choices=tasks)
    parser.add_argument("arguments", nargs=argparse.REMAINDER, help="passed on to the task")
    arguments = parser.parse_args()
    if sys.version_info[:2] < (3, 11):  # noqa: UP036
        sys.exit(f"jaxbayes needs Python 3.11 or later, and this is {sys.version.split()[0]}.")
    tasks[arguments.task](arguments.arguments)


if __name__ == "__main__":
    main()
