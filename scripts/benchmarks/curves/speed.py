"""Times the curve sampler beside a scalar numba version of the same moves. Run it on idle cores.

Both start from a flat curve and make the same number of moves, after compilation. Their posterior
means of J and sigma are printed as a check that they sample the same thing.
"""

from collections.abc import Callable

import jax
import numpy as np
import pandas as pd
from benchmarks.peers.scalar_sampler import sample
from benchmarks.problems.signals import simulate
from benchmarks.timing import timed

from jaxbayes.models.curves._data import choose_scaling, device_data, read_series
from jaxbayes.models.curves._prior import make_prior
from jaxbayes.models.curves._settings import starting_capacity
from jaxbayes.models.curves.dictionary._resolve import resolve_dictionary
from jaxbayes.models.curves.rjmcmc._sampler import MOVES_PER_SWEEP, CurveSampler, Problem
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Chains, Job
from jaxbayes.runtime._plans import run_plan

SWEEPS = {128: 2400, 2048: 400, 16384: 64}
REPEATS, THIN = 5, 8


def compare(points: int, sweeps: int) -> dict[str, float]:
    x, _, y = simulate("doppler", points, snr=5, seed=0)
    series = read_series(x, y)
    scaling = choose_scaling(series, "gaussian")
    data = device_data(series, scaling)
    prior = make_prior("default", data.x, data.y, "gaussian", known_noise=False)
    problem = Problem(data, prior, np.ones(1), 0)
    sampler = CurveSampler(resolve_dictionary("kernels"))
    state = sampler.init(problem, starting_capacity(points))

    def ours(seed: int, chains: int = 1) -> np.ndarray:
        start = Chains([state] * chains, seed)
        drawn = run_plan(run_job(Job(sampler, problem, start, sweeps // THIN, THIN))).draws
        return np.stack([drawn.parameters.features.count[0], drawn.parameters.sigma[0]], axis=1)

    def peer(seed: int) -> np.ndarray:
        rng = np.random.default_rng(seed)
        return sample(data.x, data.y, prior.min_log_width, prior.sigma.scale, sweeps, rng)

    runs: dict[str, Callable[[int], np.ndarray]] = {
        "jax": ours,
        "numba": peer,
        "four": lambda seed: ours(seed, chains=4),
    }
    rows = []
    # Taking turns exposes each to the same load. The first round compiles, and is left out.
    for seed in range(REPEATS + 1):
        for name, run in runs.items():
            trace, seconds = timed(run, seed)
            micros = 1e6 * seconds / (sweeps * MOVES_PER_SWEEP)
            rows.append((name, micros, *trace[len(trace) // 2 :].mean(0)))
    table = pd.DataFrame(rows[len(runs) :], columns=["name", "micros", "J", "sigma"])
    median = table.groupby("name").median()
    micros = median["micros"]
    return {
        "jax us/move": micros["jax"],
        "numba us/move": micros["numba"],
        "ratio": micros["jax"] / micros["numba"],
        "gain with 4 chains": 4 * micros["jax"] / micros["four"],
        **{f"{q} {name}": median[q][name] for q in ("J", "sigma") for name in ("jax", "numba")},
    }


if __name__ == "__main__":
    print(f"JAX {jax.__version__}")
    results = {points: compare(points, sweeps) for points, sweeps in SWEEPS.items()}
    print(pd.DataFrame(results).T.to_string(float_format="{:.3f}".format))
