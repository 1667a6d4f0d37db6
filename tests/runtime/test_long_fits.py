"""Slices, progress and stopping. Clocks are fake, and waits are for events, never for a time."""

import os
import re
import signal
import subprocess
import sys
import threading
from concurrent.futures import Future
from contextlib import nullcontext
from functools import partial
from pathlib import Path
from unittest import mock

import chex
import jax
import numpy as np
import pytest
from collector import collect, start
from helpers import as_on_a_gpu, slices_of
from tqdm import std as tqdm

from jaxbayes.runtime import _chains
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime._progress import progress_bar
from jaxbayes.runtime.placement import _accelerator, _slices, _threads, _workers

LAYOUTS = pytest.mark.parametrize("layout", [nullcontext, as_on_a_gpu])
PATIENCE = 120


class Device:
    """Records the steps of each slice. Each takes `cost` seconds, and `after` is then called."""

    def __init__(self):
        self.slices, self.time, self.cost, self.after = [], 0.0, 0.0, lambda: None

    def clock(self):
        self.time = self.cost * sum(self.slices)
        return self.time

    def fetch(self, started, steps):
        self.slices.append(_slices.step_count(steps))
        self.after()
        return _slices.fetch(started, steps)


@pytest.fixture
def device(monkeypatch):
    device = Device()
    monkeypatch.setattr(_slices, "clock", device.clock)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 1)
    for module in _threads, _accelerator:
        monkeypatch.setattr(module, "fetch", device.fetch)
    return device


@pytest.fixture
def ctrl_c():
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    yield partial(os.kill, os.getpid(), signal.SIGINT)
    signal.signal(signal.SIGINT, previous)


def one_chain():
    return Chains(start(128).states[:1], seed=0)


def drain():
    """Wait for the slices that are queued, and for those that they queue."""
    for _ in range(2):
        _threads._pool(1).submit(last := Future(), lambda: True)
        last.result(PATIENCE)


def assert_same(found, expected):
    parts = (jax.tree.leaves((run.draws, run.totals, run.chains)) for run in (found, expected))
    chex.assert_trees_all_equal(*parts)


@pytest.mark.quick
@LAYOUTS
@pytest.mark.parametrize("thin", [1, 7, 1000])
def test_a_slice_takes_half_a_second_however_long_a_draw_is(device, layout, thin):
    device.cost = 1 / 32
    with layout():
        collect(one_chain(), draws=50 if thin < 1000 else 1, thin=thin)
    assert device.slices[0] == 1
    assert max(device.slices) == (14 if (thin, layout) == (7, nullcontext) else 16)
    assert sum(device.slices) == (50 * thin if thin < 1000 else 1000)


def test_quick_steps_are_soon_taken_a_whole_chunk_at_a_time(device):
    device.cost = 1e-4
    collect(one_chain(), draws=100, thin=4)
    assert device.slices == [1, 3, 64, 32, 100, 100, 100]


@LAYOUTS
@pytest.mark.parametrize("lengths", [(1,), (2, 5), (4, 40, 1)])
def test_slices_change_neither_draws_nor_counts_nor_growth(layout, lengths):
    run = partial(collect, start(32), draws=40, thin=3, max_capacity=100)
    with slices_of(10**6):
        expected = run()
    with layout(), slices_of(*lengths):
        assert_same(run(), expected)
    assert (expected.totals.steps, expected.totals.overflows) == (360, 60)


@LAYOUTS
@pytest.mark.parametrize("keep", [True, False])
@pytest.mark.parametrize("capacity", [32, 128])
def test_a_run_that_is_always_stopped_within_a_chunk_still_gets_to_the_same_end(
    device, tmp_path, monkeypatch, layout, keep, capacity
):
    def run(folder):
        with fitting("toy", [[1]], {}, folder), slices_of(4):
            return collect(start(capacity), draws=30, thin=3, keep=keep, max_capacity=128)

    def stop():
        if len(device.slices) > allowed:
            raise KeyboardInterrupt

    monkeypatch.setattr(_chains, "LEAST_SAVED_SECONDS", 0)
    expected, found, device.after = run(None), None, stop
    with layout():
        # A chunk has 75 steps of each chain, and these slices have at most 56.
        for allowed in [8, 11, 14] * 40:  # noqa: B007
            drain()
            device.slices.clear()
            try:
                found = run(tmp_path)
                break
            except KeyboardInterrupt:
                continue
    assert_same(found, expected)


def test_an_unfinished_chunk_that_was_saved_on_threads_resumes_on_an_accelerator(
    device, tmp_path, monkeypatch
):
    def run(folder):
        with fitting("toy", [[1]], {}, folder), slices_of(5):
            return collect(start(128), draws=1, thin=100)

    def stop():
        if len(device.slices) >= 8:
            raise KeyboardInterrupt

    monkeypatch.setattr(_chains, "LEAST_SAVED_SECONDS", 0)
    expected, device.slices, device.after = run(None), [], stop
    with pytest.raises(KeyboardInterrupt):
        run(tmp_path)
    device.after = lambda: None
    with as_on_a_gpu():
        assert_same(run(tmp_path), expected)


@pytest.mark.quick
@LAYOUTS
def test_ctrl_c_does_not_wait_for_a_slice_and_no_other_follows(device, ctrl_c, layout):
    released, ended = threading.Event(), threading.Event()
    device.after = lambda: (ctrl_c(), released.wait(PATIENCE), ended.set())
    with layout(), pytest.raises(KeyboardInterrupt) as kept:
        collect(start(128), draws=100)
    assert not ended.is_set()
    released.set()
    drain()
    # The traceback is still held here, as a notebook would hold it.
    assert (device.slices, kept.type) == ([1], KeyboardInterrupt)


def test_ctrl_c_does_not_wait_for_the_compiler(ctrl_c, monkeypatch):
    released, ended = threading.Event(), threading.Event()

    def endless(*_):
        ctrl_c()
        released.wait(PATIENCE)
        ended.set()

    monkeypatch.setattr(jax.stages.Lowered, "compile", endless)
    with pytest.raises(KeyboardInterrupt):
        collect(start(77), draws=1)
    assert not ended.is_set()
    released.set()


@pytest.mark.filterwarnings("ignore::pytest.PytestUnraisableExceptionWarning")
def test_a_ctrl_c_that_falls_in_a_finaliser_still_stops_the_fit(device, ctrl_c, monkeypatch):
    class Interrupted:
        def __del__(self):
            signal.raise_signal(signal.SIGINT)

    def fit():
        with fitting("toy", [[1]], {}, None):
            Interrupted()
            collect(start(128), draws=100)

    monkeypatch.setattr(_workers, "POLL_SECONDS", 0)
    with pytest.raises(KeyboardInterrupt):
        fit()
    assert sum(device.slices) <= 75


@pytest.mark.parametrize("inside_another", [False, True])
def test_the_remaining_time_shows_long_before_the_first_draw(
    device, monkeypatch, capsys, inside_another
):
    monkeypatch.setattr(tqdm, "time", lambda: device.time)
    monkeypatch.setattr(_workers, "POLL_SECONDS", 0)
    device.cost = 2.0
    outer = progress_bar(True, "all", "series", 2) if inside_another else nullcontext()
    # This layout reports between its slices, so that the fake time is exact.
    with as_on_a_gpu(), outer:
        collect(start(128), draws=1, thin=30, progress=not inside_another)
    times = re.findall(r"\[(\d\d:\d\d)<(\d\d:\d\d)", capsys.readouterr().err)
    seconds = [[60 * int(time[:2]) + int(time[3:]) for time in pair] for pair in times]
    assert seconds[0][0] <= 4
    np.testing.assert_allclose(np.sum(seconds[5:], 1), 120 if inside_another else 60, rtol=0.1)


def test_the_remaining_time_leaves_out_compiling(device, monkeypatch, capsys):
    def slow_program(*arguments, program=_accelerator._program):
        compiling.append(600.0)
        return _workers.interruptibly(lambda: program(*arguments))

    compiling, device.cost = [], 2.0
    monkeypatch.setattr(tqdm, "time", lambda: device.time + sum(compiling))
    monkeypatch.setattr(_workers, "POLL_SECONDS", 0)
    with as_on_a_gpu(), mock.patch.object(_accelerator, "_program", slow_program):
        collect(start(128), draws=1, thin=30, progress=True)
    assert re.findall(r"\[(\d\d:\d\d)<(\d[\d:]*)", capsys.readouterr().err)[0] == ("10:02", "00:58")


ENDLESS = """
import signal, sys
from dataclasses import dataclass
import jax, numpy as np
from helpers import run_chains
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime.placement import _threads

@dataclass(frozen=True)
class Endless(Sampler):
    name, batched = "endless", True
    def step(self, problem, key, state):
        return jax.lax.while_loop(lambda a: a.max() < problem, jax.numpy.cos, state), None

def announcing(*arguments, fetch=_threads.fetch):
    print("begun", flush=True)
    return fetch(*arguments)

_threads.fetch = announcing
signal.signal(signal.SIGINT, signal.default_int_handler)
try:
    with fitting("toy", [[1]], {}, sys.argv[1]):
        run_chains(Endless(), 2.0, Chains([np.ones(100_000, np.float32)], 0), draws=1)
except KeyboardInterrupt:
    sys.exit(7)
"""


@pytest.mark.parametrize(("number", "status"), [(signal.SIGINT, 7), (signal.SIGTERM, 143)])
def test_the_process_ends_with_its_own_status_though_a_step_never_would(tmp_path, number, status):
    command, tests = [sys.executable, "-c", ENDLESS, tmp_path], Path(__file__).parents[1]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True, cwd=tests) as process:
        try:
            assert process.stdout.readline() == "begun\n"
            process.send_signal(number)
            assert process.wait(PATIENCE) == status
        finally:
            process.kill()
