"""Runs the studies of configs/benchmarks.toml, and keeps what they print. Use idle cores.

Each has a process of its own, so that none finds its programs compiled or its memory in use.
"""

import argparse
import os
import platform
import shlex
import subprocess
import sys
import time
import tomllib
from importlib.metadata import version
from pathlib import Path

SCRIPTS = Path(__file__).resolve().parent


def describe_machine() -> str:
    processor, described = platform.machine(), Path("/proc/cpuinfo")
    if described.exists():
        lines = described.read_text().splitlines()
        processor = next((x.split(": ")[1] for x in lines if x.startswith("model name")), processor)
    versions = f"Python {platform.python_version()}, JAX {version('jax')}"
    return f"{os.cpu_count()} cores of {processor}; {versions}"


def run_study(command: str, log: Path) -> bool:
    """Whether it finished. A study that fails leaves an earlier log as it was."""
    script, *arguments = shlex.split(command)
    start, lines = time.perf_counter(), [f"{command}\n{describe_machine()}\n"]
    print(lines[0], end="", flush=True)
    words = [sys.executable, "-u", SCRIPTS / script, *arguments]
    # The studies import one another, their peers and their problems as the package `benchmarks`.
    path = os.pathsep.join(filter(None, [str(SCRIPTS), os.getenv("PYTHONPATH")]))
    variables = os.environ | {"PYTHONPATH": path}
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True, env=variables) as study:
        for line in study.stdout or ():
            print(line, end="", flush=True)
            lines.append(line)
    if study.returncode == 0:
        log.write_text("".join(lines))
    print(f"Took {time.perf_counter() - start:.0f} s.\n", flush=True)
    return study.returncode == 0


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="the start of a study's name (default: all)")
    parser.add_argument("--config", type=Path, default=SCRIPTS.parent / "configs/benchmarks.toml")
    parser.add_argument("--out", type=Path, default=Path("results/benchmarks"))
    given = parser.parse_args()
    try:
        studies = tomllib.loads(given.config.read_text("utf-8-sig"))
    except (OSError, ValueError) as error:
        parser.error(f"{given.config} cannot be read: {error}")
    if not studies:
        parser.error(f"{given.config} names no study.")
    if bad := [name for name, text in studies.items() if not isinstance(text, str) or not text]:
        parser.error(f'{bad[0]} in {given.config} must be a script and its flags, as "a.py --b".')
    for start in given.names:
        if not any(name.startswith(start) for name in studies):
            parser.error(f"No study's name starts with {start!r}. Try {', '.join(studies)}.")
    folder = given.out / f"jax-{version('jax')}"
    folder.mkdir(parents=True, exist_ok=True)
    chosen = [name for name in studies if name.startswith(tuple(given.names) or "")]
    if failed := [name for name in chosen if not run_study(studies[name], folder / f"{name}.txt")]:
        sys.exit(f"These failed: {', '.join(failed)}.")


if __name__ == "__main__":
    main()
