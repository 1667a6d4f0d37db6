import gc
import tracemalloc
from dataclasses import dataclass

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from collector import Collector, collect, start
from helpers import as_on_a_gpu, run_chains

from jaxbayes.runtime._diagnostics import convergence_table, convergence_warning
from jaxbayes.runtime._jobs import Chains
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime.placement import _compile, _threads

pytestmark = pytest.mark.quick


def test_thinning_and_pauses_do_not_change_the_draws():
    whole = collect(start(128), draws=120)
    first = collect(start(128), draws=7, thin=3, keep=False)
    rest = collect(first.chains, draws=33, thin=3)
    assert first.draws is None
    np.testing.assert_array_equal(rest.draws.items, whole.draws.items[:, 23::3])
    assert rest.totals.steps == 3 * 99


def test_no_choice_of_data_seed_length_or_thinning_traces_the_step_again():
    @dataclass(frozen=True)
    class Counted(Collector):
        @chex.assert_max_traces(n=1)
        def step(self, scale, key, state):
            return super().step(scale, key, state)

    chex.clear_trace_counter()
    for number, (draws, thin) in enumerate([(1, 1), (30, 1), (7, 3)]):
        run = run_chains(Counted(), number + 0.5, start(128, number), draws=draws, thin=thin)
        chex.assert_tree_shape_prefix(run.draws, (3, draws))


def test_chains_and_seeds_get_different_numbers():
    last = [
        collect(start(128, seed), draws=100).draws.items[:, -1, :100] for seed in (0, 2**32 - 1)
    ]
    assert len(np.unique(last)) == 600


def test_a_full_set_grows_and_gives_the_draws_of_a_roomy_one():
    roomy, grown = collect(start(128), draws=100), collect(start(32), draws=100, max_capacity=999)
    assert grown.totals.overflows == 0
    np.testing.assert_array_equal(grown.draws.count, roomy.draws.count)
    active = np.asarray(roomy.draws.active)
    np.testing.assert_array_equal(grown.draws.items[active], roomy.draws.items[active])


def test_growth_stops_at_the_limit_and_says_so():
    run = collect(start(32), draws=100, max_capacity=40)
    assert run.draws.count.max() == 40
    assert run.totals.overflows == 3 * 60


def test_the_layout_for_accelerators_gives_the_same_draws():
    threaded = collect(start(32), draws=60, max_capacity=64)
    with as_on_a_gpu():
        batched = collect(start(32), draws=60, max_capacity=64)
    chex.assert_trees_all_equal(batched.draws, threaded.draws)


def test_memory_does_not_grow_with_the_steps():
    def peak(**options):
        tracemalloc.start()
        collect(start(128), **options)
        size = tracemalloc.get_traced_memory()[1]
        tracemalloc.stop()
        return size

    collect(start(128), draws=1)
    assert peak(draws=200, thin=500) < 1.5 * peak(draws=200)
    assert peak(draws=3000, keep=False) < peak(draws=3000) / 5


def test_progress_goes_to_standard_error_when_asked_for(capsys):
    collect(start(128), draws=30, progress=None)
    assert capsys.readouterr() == ("", "")
    collect(start(128), draws=30, progress=True, label="collecting")
    out, err = capsys.readouterr()
    assert out == ""
    assert "collecting" in err


@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_r_hat_and_ess_agree_with_arviz():
    import arviz

    noise = np.random.default_rng(0).normal(size=(4, 1004))
    smooth = sum(noise[:, lag : lag + 1000] for lag in range(5))
    traces = {
        "mixed": smooth,
        "shifted": smooth + np.arange(4)[:, None],
        "spread": smooth * [[1], [1], [1], [4]],
    }
    table = convergence_table(traces)
    for name, trace in traces.items():
        assert table.loc[name, "r_hat"] == pytest.approx(float(arviz.rhat(trace)), abs=0.002)
    assert table.loc["mixed", "ess"] == pytest.approx(float(arviz.ess(smooth)), rel=0.1)
    assert convergence_warning(table.loc[["mixed"]]) is None
    assert "R-hat of spread" in convergence_warning(table.loc[["mixed", "spread"]])


def test_a_constant_trace_is_converged_but_chains_stuck_apart_are_not():
    assert convergence_warning(convergence_table({"j": np.ones((4, 100))})) is None
    stuck = np.repeat([[1], [2]], 100, axis=1)
    assert "disagree" in convergence_warning(convergence_table({"j": stuck}))


@dataclass(frozen=True)
class Rooter(Sampler):
    root: object
    batched = True

    def step(self, problem, key, state):
        return self.root(state), None

    def observe(self, problem, state):
        return state


@pytest.mark.parametrize(
    ("root", "shape", "threads"),
    [
        (jnp.sqrt, (2, 3, 3), 2),
        (jnp.linalg.cholesky, (3, 3), 2),
        (jnp.linalg.cholesky, (2, 3, 3), 1),
    ],
)
def test_chains_that_call_lapack_on_batches_run_one_at_a_time(monkeypatch, root, shape, threads):
    sizes, pool, unit = [], _threads._pool, np.broadcast_to(np.eye(3), shape)
    monkeypatch.setattr(_threads, "usable_cores", lambda: 2)
    monkeypatch.setattr(_threads, "_pool", lambda n: sizes.append(n) or pool(n))
    # The second program comes from the cache on disk.
    for _ in range(2):
        _threads._program.cache_clear()
        run = run_chains(Rooter(root), 1.0, Chains([4 * unit] * 2, seed=0), draws=1)
        np.testing.assert_allclose(run.draws[:, 0], [2 * unit] * 2)
    assert sizes == [threads] * 2


@pytest.mark.parametrize("x64", [False, True])
def test_threads_work_in_the_callers_precision(x64):
    with jax.enable_x64(x64):
        run = run_chains(Rooter(jnp.sqrt), 1.0, Chains([np.array(2.0)] * 2, seed=0), draws=1)
    assert run.draws.dtype == (np.float64 if x64 else np.float32)
    np.testing.assert_allclose(run.draws, np.sqrt(2), rtol=1e-15 if x64 else 1e-6)


def test_programs_that_are_no_longer_kept_are_freed():
    def live_after(lengths):
        for length in lengths:
            run_chains(Rooter(jnp.sqrt), 1.0, Chains([np.ones(length)], seed=0), draws=1)
        gc.collect()
        return len(jax.devices()[0].client.live_executables())

    kept = _compile.KEPT_PROGRAMS
    assert live_after(range(1, kept + 1)) == live_after(range(kept + 1, kept + 6))
