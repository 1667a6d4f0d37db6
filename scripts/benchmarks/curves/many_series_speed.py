"""Times `fit_curves` on one core and on two, each in a process of its own. It needs Linux.

The two take turns, the other being suspended, so that a machine whose speed drifts slows both.
"""

import argparse
import multiprocessing
import os
import signal
import time
import warnings
from multiprocessing.connection import Connection

import numpy as np
from benchmarks.problems.signals import simulate
from benchmarks.timing import peak_gigabytes

import jaxbayes as jb

SHORT_CHAINS = {"warmup": 400, "draws": 100, "thin": 4}
# For each turn. It is split among the cores, so that the two end at about the same time.
CORE_SECONDS = 20


def work(count: int, options: dict[str, int], pipe: Connection) -> None:
    warnings.simplefilter("ignore", jb.FitWarning)
    lengths = np.random.default_rng(0).integers(112, 145, count)
    xs, _, ys = zip(*(simulate("blocks", n, 5, i) for i, n in enumerate(lengths)), strict=True)
    ends = lengths.argmin(), lengths.argmax()
    jb.fit_curves([xs[i] for i in ends], [ys[i] for i in ends], **options)
    pipe.send("compiled")
    pipe.recv()
    memory, cpu = peak_gigabytes(), time.process_time()
    jb.fit_curves(xs, ys, progress=False, **options)
    pipe.send((time.process_time() - cpu, peak_gigabytes() - memory))


class Worker:
    def __init__(self, cores: int, count: int, options: dict[str, int]) -> None:
        self.cores, self.seconds, (self.pipe, theirs) = cores, 0.0, multiprocessing.Pipe()
        context, every = multiprocessing.get_context("spawn"), os.sched_getaffinity(0)
        self.process = context.Process(target=work, args=(count, options, theirs), daemon=True)
        # Inherited, so that it binds the threads that libraries start on import too.
        os.sched_setaffinity(0, sorted(every)[:cores])
        self.process.start()
        os.sched_setaffinity(0, every)
        theirs.close()
        self.pipe.recv()
        self.signal(signal.SIGSTOP)
        self.pipe.send("start")

    def signal(self, number: int) -> None:
        os.kill(self.process.pid, number)

    def take_turn(self) -> bool:
        """Whether it has finished."""
        start = time.perf_counter()
        self.signal(signal.SIGCONT)
        if not (finished := self.pipe.poll(CORE_SECONDS / self.cores)):
            self.signal(signal.SIGSTOP)
        self.seconds += time.perf_counter() - start
        return finished


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--series", type=int, default=1000)
    parser.add_argument("--full-length", action="store_true", help="use fit_curve's defaults")
    given = parser.parse_args()
    options = {} if given.full_length else SHORT_CHAINS
    running = workers = [Worker(cores, given.series, options) for cores in (1, 2)]
    try:
        while running:
            running = [worker for worker in running if not worker.take_turn()]
    finally:
        # A suspended process would never end by itself.
        for worker in running:
            worker.process.kill()
    for worker in workers:
        cpu, gigabytes = worker.pipe.recv()
        worker.process.join()
        print(
            f"{worker.cores} core(s): {worker.seconds / given.series:.3f} s a series, "
            f"{cpu / worker.seconds:.2f} cores busy, {gigabytes:.2f} GB gained"
        )
    print(f"Two are {workers[0].seconds / workers[1].seconds:.2f} times as fast as one.")


if __name__ == "__main__":
    main()
