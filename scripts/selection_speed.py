"""Time of the default selection after compilation, beside LassoCV and as the data grow."""

import resource
import time
from collections.abc import Callable
from functools import partial

import numpy as np
from regressions import SETTINGS, simulate
from selection_accuracy import choose


def seconds(task: Callable[[], object]) -> float:
    start = time.perf_counter()
    task()
    return time.perf_counter() - start


def in_turn(pairs: list[tuple[Callable[[], object], Callable[[], object]]]) -> str:
    """The two take turns, so that a busy machine slows both. The first pair only compiles."""
    ours, peer = np.median([[seconds(task) for task in pair] for pair in pairs][1:], 0)
    return f"{ours:.3f} s over {peer:.3f} s is {ours / peer:.1f}"


def main() -> None:
    for setting in SETTINGS:
        data = [(*simulate(*setting, seed)[:2], seed) for seed in range(11)]
        pairs = [(partial(choose, "collapsed", *d), partial(choose, "lasso", *d)) for d in data]
        print(f"p, correlation {setting} against LassoCV:", in_turn(pairs), flush=True)

    x, y, _ = simulate(100, 0.3, 0, rows=100_000)
    fit = partial(choose, "collapsed", x, y, 0)
    print("n 100,000, p 100 against X'X:", in_turn([(fit, lambda: x.T @ x)] * 6))
    short = partial(choose, "collapsed", x[:1000], y[:1000], 0)
    print("n 100,000, p 100 against its first 1,000 rows:", in_turn([(fit, short)] * 6), flush=True)

    for columns in 2500, 5000, 10_000:
        x, y, coefficients = simulate(columns, 0.3, 0, rows=500)
        fit = partial(choose, "collapsed", x, y, 0)
        errors = (fit() != (coefficients != 0)).sum()
        gigabytes = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024 / 1e9
        print(
            f"n 500, p {columns}: {seconds(fit):.1f} s, {errors} errors, peak {gigabytes:.2f} GB",
            flush=True,
        )


if __name__ == "__main__":
    main()
