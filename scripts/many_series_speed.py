"""Times `fit_curves` on one core and then on two, each in a fresh process. Run it on idle cores.

On a GPU it times the batch beside a loop of `fit_curve` instead.
"""

import argparse
import multiprocessing
import os
import warnings
from concurrent.futures import ProcessPoolExecutor
from functools import partial

import numpy as np
from signals import simulate
from timing import peak_gigabytes, seconds

import jaxbayes as jb

SHORT_CHAINS = {"warmup": 400, "draws": 100, "thin": 4}
LOOPED = 10


def measure(count: int, options: dict[str, int], cores: int | None, loop: bool) -> dict[str, float]:
    if cores:
        os.sched_setaffinity(0, sorted(os.sched_getaffinity(0))[:cores])
    warnings.simplefilter("ignore", jb.FitWarning)
    lengths = np.random.default_rng(0).integers(112, 145, count)
    xs, _, ys = zip(
        *(simulate("blocks", n, 5, seed) for seed, n in enumerate(lengths)), strict=True
    )

    def fit(rows: list[int]) -> object:
        if loop:
            return [jb.fit_curve(xs[i], ys[i], progress=False, **options) for i in rows]
        return jb.fit_curves([xs[i] for i in rows], [ys[i] for i in rows], **options)

    every = list(range(count))
    # A GPU compiles for each width of batch, so only the whole job warms it.
    cold = seconds(partial(fit, [lengths.argmin(), lengths.argmax()] if cores else every))
    before, warm = peak_gigabytes(), seconds(partial(fit, every))
    return {"cold s": cold, "s a series": warm / count, "GB gained": peak_gigabytes() - before}


def report(name: str, *arguments: object) -> float:
    with ProcessPoolExecutor(1, multiprocessing.get_context("spawn")) as pool:
        figures = pool.submit(measure, *arguments).result()
    print(f"{name}: " + ", ".join(f"{value:.3g} {unit}" for unit, value in figures.items()))
    return figures["s a series"]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--full-length", action="store_true", help="use fit_curve's defaults")
    parser.add_argument("--gpu", action="store_true")
    given = parser.parse_args()
    options = {} if given.full_length else SHORT_CHAINS
    if given.gpu:
        slow = report("A loop", LOOPED, options, None, True)
        fast = report("One batch", given.series, options, None, False)
    else:
        slow, fast = (report(f"{n} core(s)", given.series, options, n, False) for n in (1, 2))
    print(f"The second is {slow / fast:.2f} times as fast.")


if __name__ == "__main__":
    main()
