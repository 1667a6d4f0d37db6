"""Times each whole command, cold and with its programs on disk, beside a cold NUTS fit of a line.

It needs Linux, where XDG_CACHE_HOME moves the cache.
"""

import argparse
import os
import subprocess
import sys
import tempfile
from functools import partial
from pathlib import Path

import pandas as pd
from benchmarks.timing import seconds

CONFIGS = Path(__file__).resolve().parents[2] / "configs"
COMMANDS = {
    "curve": ["doppler.csv"],
    "select": ["regression.csv"],
    "deconvolve": ["replicates.csv", "--subject=subject"],
    "density": ["experts.csv", "--y=y"],
}
STRAIGHT_LINE = """
import jax, numpy as np, numpyro, numpyro.distributions as dist

def line(x, y):
    start, slope = numpyro.sample("coefficients", dist.Normal(0, 3).expand([2]))
    sigma = numpyro.sample("sigma", dist.HalfNormal(1))
    numpyro.sample("y", dist.Normal(start + slope * x, sigma), obs=y)

x, noise = np.random.default_rng(0).normal(size=(2, 128))
mcmc = numpyro.infer.MCMC(
    numpyro.infer.NUTS(line), num_warmup=1000, num_samples=1000, progress_bar=False
)
mcmc.run(jax.random.key(0), x, 1 + 2 * x + noise)
mcmc.print_summary()
"""


def run_python(cache: str, *arguments: str | Path) -> None:
    variables = {name: value for name, value in os.environ.items() if "CACHE" not in name}
    variables["XDG_CACHE_HOME"] = cache
    subprocess.run([sys.executable, *arguments], env=variables, capture_output=True, check=True)


def one_round() -> dict[str, dict[str, float]]:
    times = {}
    for name, (file, *flags) in COMMANDS.items():
        with tempfile.TemporaryDirectory() as cache:
            ours = partial(run_python, cache, "-m", "jaxbayes", name, CONFIGS / file, *flags)
            nuts = partial(run_python, cache, "-c", STRAIGHT_LINE)
            times[name] = {"nuts": seconds(nuts), "cold": seconds(ours), "warm": seconds(ours)}
    return times


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--rounds", type=int, default=3)
    rounds = [pd.DataFrame(one_round()).T for _ in range(parser.parse_args().rounds)]
    times = pd.concat(rounds)
    table, nuts = times.groupby(level=0, sort=False)[["cold", "warm"]].median(), times["nuts"]
    print(f"NUTS takes {nuts.median():.1f} s ({nuts.min():.1f} to {nuts.max():.1f}).")
    print(table.join((table / nuts.median()).add_suffix(" over NUTS")).round(2).to_string())


if __name__ == "__main__":
    main()
