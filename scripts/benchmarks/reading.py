"""Times the reading of a million rows beside pandas, each in a process of its own. Needs Linux.

The commands' side finds the layout and gives every column as a fit takes it. pandas is told the
delimiter, the decimal mark and which column is dates.
"""

import argparse
import multiprocessing
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.dataset  # noqa: F401  pandas would import it while it is timed.
from benchmarks.timing import cpu_timed, seconds

from jaxbayes.cli._columns import as_frame
from jaxbayes.cli._reading import read_given_table

EUROPEAN = {"sep": ";", "decimal": ","}


def write_files(folder: Path, rows: int) -> dict[Path, dict[str, Any]]:
    """Each with the options that pandas needs."""
    rng = np.random.default_rng(0)
    numbers = pd.DataFrame(rng.normal(size=(rows, 10)), columns=list("yabcdefghi"))
    mixed = numbers[["y", "a"]].round({"a": 2}).assign(level=rng.choice(["red", "blue"], rows))
    mixed.insert(0, "time", pd.date_range("2020", periods=rows, freq="min"))
    tables = {
        "two columns": pd.DataFrame({"x": np.arange(rows), "y": numbers["y"].round(3)}),
        "ten columns": numbers,
        "row labels": numbers[["y", "a"]].assign(label=[f"P{i}" for i in range(rows)]),
        "dates, levels, gaps": mixed.assign(y=mixed["y"].mask(rng.random(rows) < 0.05)),
    }
    files: dict[Path, dict[str, Any]] = {}
    for name, table in tables.items():
        table.to_csv(path := folder / f"{name}.csv", index=False)
        files[path] = {"parse_dates": ["time"]} if "time" in table else {}
        table.to_parquet(path := folder / f"{name}.parquet")
        files[path] = {}
    numbers.round(2).to_csv(path := folder / "decimal commas.csv", index=False, **EUROPEAN)
    return files | {path: EUROPEAN}


def with_jaxbayes(path: Path, _: dict[str, Any]) -> pd.DataFrame:
    table = read_given_table({"file": path})
    return as_frame(
        [c.positions() if c.name == "time" else c.numbers_or_levels() for c in table.columns], table
    )


def with_pandas(path: Path, options: dict[str, Any]) -> pd.DataFrame:
    return pd.read_csv(path, **options) if path.suffix == ".csv" else pd.read_parquet(path)


def peak_megabytes() -> float:
    """Unlike getrusage's figure, this is not inherited from the parent process."""
    status = Path("/proc/self/status").read_text()
    return int(status.partition("VmHWM:")[2].split()[0]) / 1000


def measure(read: Callable[..., pd.DataFrame], *arguments: Any) -> tuple[float, ...]:
    """Seconds by the clock and of all threads, and the megabytes by which the peak grew."""
    before = peak_megabytes()
    clock, cpu = cpu_timed(seconds, read, *arguments)
    return clock, cpu, peak_megabytes() - before


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rows", type=int, default=10**6)
    parser.add_argument("--rounds", type=int, default=11)
    given, found = parser.parse_args(), {}
    processes = multiprocessing.get_context("spawn")
    with tempfile.TemporaryDirectory() as folder, processes.Pool(1, maxtasksperchild=1) as pool:
        for file in write_files(Path(folder), given.rows).items():
            rounds = [
                [pool.apply(measure, (read, *file)) for read in (with_jaxbayes, with_pandas)]
                for _ in range(given.rounds)
            ]
            ours, theirs = np.median(rounds, axis=0)
            found[file[0].name] = [*ours, *theirs, *(ours / theirs)]
    sides = pd.MultiIndex.from_product([["jaxbayes", "pandas", "ratio"], ["s", "CPU s", "MB"]])
    print(pd.DataFrame(found, sides).T.round(2).to_string())


if __name__ == "__main__":
    main()
