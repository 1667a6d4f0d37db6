"""The layout for accelerators, on CPU devices: what it runs, where, and what it moves."""

from collections import Counter
from contextlib import nullcontext
from dataclasses import dataclass
from functools import partial
from unittest import mock

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import workloads as w
from collector import Collector, collect, start
from helpers import as_on_a_gpu, first_chunks, slices_of, watching

import jaxbayes as jb
from jaxbayes.infer._ascent import ascent
from jaxbayes.io._threads import usable_cores
from jaxbayes.runtime import _budget, _device_memory, _plans
from jaxbayes.runtime._ascents import Ascent, run_ascents
from jaxbayes.runtime._chains import run_job
from jaxbayes.runtime._jobs import Job
from jaxbayes.runtime._plans import run_plan, run_plans
from jaxbayes.runtime.placement import _accelerator, _devices, _layout

HOST = jax.devices("cpu")[0]
# No other array of these runs has an axis of this length.
SLOTS = 128


@pytest.fixture
def calls(monkeypatch):
    """The rows and the steps of each slice that an accelerator is given."""
    seen, compile_program = [], _accelerator._program

    def call(program, common, each):
        seen.append((len(each.taken), int(common.end - common.begin)))
        return program(common, each)

    monkeypatch.setattr(_accelerator, "_program", lambda *a: partial(call, compile_program(*a)))
    return seen


@pytest.fixture
def moved(monkeypatch):
    """How often an array of each type and shape has gone "up" to a device, or come "down"."""
    counts = Counter()

    def counting(way, function):
        def move(tree, *arguments, **options):
            leaves = [a for a in jax.tree.leaves(tree) if way == "up" or isinstance(a, jax.Array)]
            counts.update((way, a.dtype.kind, a.shape) for a in leaves)
            return function(tree, *arguments, **options)

        return move

    monkeypatch.setattr(_accelerator, "put", counting("up", _accelerator.put))
    monkeypatch.setattr(jax, "device_get", counting("down", jax.device_get))
    return counts


def in_rounds(number, *thinnings, draws=30):
    """A warm-up, then a round at each thinning, with the data set's number as its problem."""
    job = partial(Job, Collector(), np.float32(number + 1))
    run = yield from run_job(job(start(SLOTS, number), 4, keep=False))
    for thin in thinnings:
        run = yield from run_job(job(run.chains, draws, thin))
    return run


@pytest.mark.quick
def test_states_and_problems_go_up_once_and_states_come_down_only_when_read(moved):
    with as_on_a_gpu(), slices_of(7):
        runs = dict(run_plans(((i, in_rounds(i, 1, 2)) for i in range(4)), 4))
    states, problems, draws = (12, SLOTS), (12,), (12, 25, SLOTS)
    assert moved["up", "f", states] == moved["up", "f", problems] == 1
    # Two rounds of two chunks each.
    assert (moved["down", "f", states], moved["down", "f", draws]) == (0, 4)
    for run in runs.values():
        np.testing.assert_array_equal([s.items for s in run.chains.states], run.draws.items[:, -1])
    assert moved["down", "f", states] == 1


def test_data_sets_of_different_lengths_share_their_steps_and_get_their_own_draws(calls):
    def plans():
        return [
            (i, in_rounds(i, *[1 + i % 2] * (i % 3), draws=20 + 3 * (i % 4 == 0)))
            for i in range(100)
        ]

    with as_on_a_gpu():
        together = dict(run_plans(plans(), 100))
    assert sum(steps for _, steps in calls) == 4 + 2 * 2 * 20
    # The full batch is not padded to 1,024 rows.
    assert {rows for rows, _ in calls} == {300, 256}
    for number, plan in plans()[:12]:
        chex.assert_trees_all_equal(together[number], run_plan(plan))


def test_long_chunks_wait_for_short_ones_and_the_next_wave_for_them_all(calls):
    def plan(number):
        """As annealing: short rounds, as many as the data set needs, and then a long one."""
        job, chains = partial(Job, Collector(), np.float32(1)), start(SLOTS, number)
        for draws in [3] * (number % 4) + [22]:
            chains = (yield from run_job(job(chains, draws))).chains

    with as_on_a_gpu():
        assert len(dict(run_plans(((i, plan(i)) for i in range(8)), 4))) == 8
    assert sum(steps for _, steps in calls) == 2 * (3 * 3 + 22)


def test_data_sets_that_finish_or_grow_leave_the_others_as_they_were(calls):
    def plan(number):
        job = partial(Job, Collector(), np.float32(number + 1), max_capacity=SLOTS)
        run = yield from run_job(job(start(32, number), 25 if number else 40))
        # Another problem, for chains that stay in their rows.
        return (yield from run_job(job(run.chains, number)._replace(problem=np.float32(-number))))

    with as_on_a_gpu():
        together = dict(run_plans(((i, plan(i)) for i in range(6)), 4))
    for number in range(6):
        chex.assert_trees_all_equal(together[number], run_plan(plan(number)))


@pytest.mark.parametrize(
    ("gigabytes", "max_megabytes", "expected"),
    [(30, None, 1024), (3, None, 140), (300, None, 1024), (30, 300, 20), (30, 1, 1)],
)
def test_batches_are_sized_by_the_devices_memory(monkeypatch, gigabytes, max_megabytes, expected):
    monkeypatch.setattr(_budget, "device_memory", lambda: gigabytes * 1e9 + 1e3)
    monkeypatch.setattr(_budget, "total_memory", lambda: 64e9)
    with as_on_a_gpu():
        assert _budget.most_at_once(1000, 15 * 10**6, max_megabytes) == expected
    assert _budget.most_at_once(1000, 15 * 10**6, None) == 133


@pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
def test_fit_curves_starts_all_its_series_as_one_batch(monkeypatch):
    for name in "device_memory", "total_memory":
        monkeypatch.setattr(_budget, name, lambda: 80e9)
    xs, ys = zip(*(w.step_series(50, i) for i in range(100)), strict=True)
    with as_on_a_gpu():
        chunks = first_chunks(partial(jb.fit_curves, xs, ys))
    assert len({chunk.problem for chunk in chunks}) == 100


def test_a_device_that_is_too_small_is_explained(monkeypatch):
    monkeypatch.setattr(_device_memory, "device_memory", lambda: 4 * 6 * 2000)
    with pytest.raises(jb.InputError, match=r"2,700 rows needs at least .* on one device"):
        w.density()
    monkeypatch.undo()
    full = jax.errors.JaxRuntimeError("RESOURCE_EXHAUSTED: Out of memory")
    monkeypatch.setattr(_plans, "start", mock.Mock(side_effect=full))
    with pytest.raises(jb.InputError, match=r"ran out of memory.*`max_megabytes` below"):
        w.curves()


@dataclass(frozen=True)
class Slow(Collector):
    break_even_size = 10 * SLOTS


@dataclass(frozen=True)
class Hopeless(Collector):
    break_even_size = np.inf


@pytest.mark.quick
@pytest.mark.parametrize(
    ("sampler", "count", "host", "on_accelerator"),
    [
        (Collector(), 1, HOST, True),
        (Slow(), 3, HOST, False),
        (Slow(), 4, HOST, True),
        (Hopeless(), 4, HOST, False),
        (Hopeless(), 1, None, True),
    ],
)
def test_narrow_batches_of_tiny_steps_run_on_the_host(calls, sampler, count, host, on_accelerator):
    job = Job(sampler, 2.0, start(SLOTS), draws=5)
    with as_on_a_gpu(host):
        runs = dict(run_plans(((i, run_job(job)) for i in range(count)), count))
    assert bool(calls) == on_accelerator
    chex.assert_trees_all_equal(runs[0], collect(start(SLOTS), draws=5))


def test_the_host_is_given_no_more_data_sets_at_once_than_keep_it_busy():
    job = Job(Hopeless(), 2.0, start(SLOTS), draws=1)
    count = 3 * usable_cores()
    with as_on_a_gpu(HOST), watching() as batches:
        assert len(dict(run_plans(((i, run_job(job)) for i in range(count)), count))) == count
    assert len(batches[0]) == 2 * count


def test_the_host_is_not_used_if_a_device_is_pinned_or_jax_has_no_cpu():
    assert _devices.host_device() == HOST
    with jax.default_device(HOST):
        assert _devices.host_device() is None
    with mock.patch.object(jax, "local_devices", side_effect=RuntimeError("Unknown backend cpu")):
        assert _devices.host_device() is None


def test_the_deep_curve_sampler_stays_off_an_accelerator():
    chunk, *_ = first_chunks(w.curve)
    with as_on_a_gpu(HOST):
        assert _layout.never_on_accelerator(chunk)


@dataclass(frozen=True)
class Halving(Ascent):
    """Halves its distance from 0, and tells the host of every update that it computes."""

    name = "halving"
    tell: object

    def engine(self, problem):
        def update(key, position, steps):
            jax.debug.callback(self.tell, position)
            return position / 2, -jnp.abs(position)

        return ascent(update, tolerance=1.0, patience=1)


@pytest.mark.parametrize(("layout", "work"), [(as_on_a_gpu, 4 * 11), (nullcontext, 2 + 4 + 11 + 2)])
def test_an_accelerator_stops_with_the_last_ascent_and_a_cpu_with_each(layout, work):
    updates, starts = [], np.array([1.0, 8.0, 1024.0, 2.0])
    plan = run_ascents(Halving(lambda a: updates.append(a)), None, starts, seed=0, max_steps=500)
    with layout():
        ends = run_plan(plan)
    jax.effects_barrier()
    np.testing.assert_array_equal(ends.steps, [2, 4, 11, 2])
    assert len(updates) == work
