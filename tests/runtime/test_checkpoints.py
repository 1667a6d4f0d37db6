import errno
import json
import os
import shutil
import signal
import tempfile
import threading
import zipfile
from functools import partial
from pathlib import Path

import chex
import jax
import pytest
import workloads as w
from collector import collect, start
from helpers import watching
from hypothesis import given, settings
from hypothesis import strategies as st

import jaxbayes as jb
from jaxbayes.runtime import _plans
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime.checkpoint import _folder

ignore_doubts = pytest.mark.filterwarnings("ignore:(The chains|Too few|The run has not)")


@pytest.fixture
def file_for_each_chunk(monkeypatch):
    monkeypatch.setattr(_folder, "MOST_SECONDS", 0)


def toy(folder, draws=100):
    """A warm-up of 3 chunks, then 4 that are kept. The set grows twice, which costs 2 more."""
    with fitting("toy", [[1, 2]], {"draws": draws}, folder, extends="draws"):
        warm = collect(start(32), draws=60, keep=False, max_capacity=999)
        run = collect(warm.chains, draws=draws, max_capacity=128)
    return run.draws, run.totals, warm.totals


def assert_same(found, expected):
    chex.assert_trees_all_equal_shapes(found, expected)
    chex.assert_trees_all_equal(found, expected, strict=True)


def stop(run, after):
    with watching(stop_after=after), pytest.raises(KeyboardInterrupt):
        run()


@pytest.mark.quick
@settings(derandomize=True, deadline=None, max_examples=20)
@given(st.lists(st.integers(0, 2), max_size=4))
def test_any_stops_give_the_draws_and_counts_of_an_unbroken_run(tmp_path_factory, stops):
    folder = tmp_path_factory.mktemp("run")
    for after in stops:
        stop(partial(toy, folder), after)
    assert_same(toy(folder), toy(None))


@pytest.mark.usefixtures("file_for_each_chunk")
@pytest.mark.parametrize("keep", [0, 10, 0.5, -1])
@pytest.mark.parametrize(("file", "batches"), [(-1, 1), (-3, 3)])
def test_a_truncated_file_loses_nothing_before_it(tmp_path, keep, file, batches):
    expected = toy(tmp_path)
    path = sorted(tmp_path.iterdir())[file]
    content = path.read_bytes()
    path.write_bytes(content[: len(content) // 2 if keep == 0.5 else keep - 30 * (keep < 0)])
    for work in batches, 0:
        with watching() as started, pytest.warns(jb.FitWarning, match=f"{path.name}.*damaged"):
            assert_same(toy(tmp_path), expected)
        assert len(started) == work


@pytest.mark.usefixtures("file_for_each_chunk")
def test_a_full_disk_loses_nothing_and_the_fit_goes_on(tmp_path, monkeypatch):
    def full(_):
        raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))

    stop(partial(toy, tmp_path), 6)
    before = {path: path.read_bytes() for path in tmp_path.iterdir()}
    with monkeypatch.context() as patch:
        patch.setattr(os, "fsync", full)
        with pytest.warns(jb.FitWarning, match="No space left") as caught:
            assert_same(toy(tmp_path), toy(None))
        with pytest.raises(OSError, match="No space left"):
            toy(tmp_path / "new")
    assert len(caught) == 1
    (tmp_path / "new").rmdir()
    assert {path: path.read_bytes() for path in tmp_path.iterdir()} == before
    with watching() as started:
        toy(tmp_path)
    assert len(started) == 3


@pytest.mark.usefixtures("file_for_each_chunk")
def test_what_could_not_be_written_is_written_once_there_is_room(tmp_path, monkeypatch):
    calls, fsync = [], os.fsync

    def full_for_a_while(file):
        calls.append(file)
        if 3 <= len(calls) <= 6:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        fsync(file)

    monkeypatch.setattr(os, "fsync", full_for_a_while)
    with pytest.warns(jb.FitWarning, match="No space left"):
        expected = toy(tmp_path)
    with watching() as started:
        assert_same(toy(tmp_path), expected)
    assert not started


@pytest.mark.parametrize("room_elsewhere", [True, False])
def test_a_fit_that_is_stopped_while_its_folder_is_full_saves_elsewhere(
    tmp_path, monkeypatch, room_elsewhere
):
    def replace(path, target, original=Path.replace):
        if path.parent == folder or not room_elsewhere:
            raise OSError(errno.ENOSPC, os.strerror(errno.ENOSPC))
        return original(path, target)

    stop(partial(toy, folder := tmp_path / "run"), 2)
    with monkeypatch.context() as patch:
        patch.chdir(tmp_path)
        patch.setattr(tempfile, "tempdir", str(tmp_path))
        patch.setattr(Path, "home", lambda: tmp_path)
        patch.setattr(Path, "replace", replace)
        with pytest.warns(jb.FitWarning) as said:
            stop(partial(toy, folder), 5)
    spares = list(tmp_path.glob("jaxbayes-*"))
    assert len(spares) == room_elsewhere
    assert str(next(spares[0].iterdir()) if spares else "is lost") in str(said[-1].message)
    for spare in spares:
        shutil.copytree(spare, folder, dirs_exist_ok=True)
    expected = toy(None)
    with watching() as started:
        assert_same(toy(folder), expected)
    assert len(started) == (3 if room_elsewhere else 8)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("number", "error"), [(signal.SIGTERM, SystemExit), (signal.SIGINT, KeyboardInterrupt)]
)
def test_a_signal_saves_and_stops_and_the_handlers_are_put_back(
    tmp_path, monkeypatch, number, error
):
    previous = signal.signal(signal.SIGINT, signal.default_int_handler)
    handler, begin, calls = signal.getsignal(number), _plans.start, []

    def signalled(chunks):
        calls.append(chunks)
        if len(calls) == 7:
            signal.raise_signal(number)
        return begin(chunks)

    monkeypatch.setattr(_plans, "start", signalled)
    with pytest.raises(error):
        toy(tmp_path)
    assert signal.getsignal(number) == handler
    signal.signal(signal.SIGINT, previous)
    toy(tmp_path)
    assert len(calls) == 7 + 3


def test_it_works_outside_the_main_thread(tmp_path):
    results = []
    thread = threading.Thread(target=lambda: results.append(toy(tmp_path)))
    thread.start()
    thread.join()
    assert_same(results, [toy(None)])


def test_a_run_that_takes_another_course_says_so_and_is_right(tmp_path):
    with fitting("toy", [[1, 2]], {"draws": 100}, tmp_path):
        collect(start(32), draws=20, thin=2)
    with pytest.warns(jb.FitWarning, match="another course"):
        assert_same(toy(tmp_path), toy(None))
    with watching() as started:
        toy(tmp_path)
    assert not started


@ignore_doubts
def test_a_checkpoint_of_something_else_is_refused_with_the_reason(tmp_path):
    x, y = w.step_series(50, 0)
    w.curve(checkpoint=tmp_path)
    before = sorted(tmp_path.iterdir())
    others = {
        "other data": partial(jb.fit_curve, x, y + (x == 7) * 1e-9, **w.SHORT),
        "from other data": partial(w.curve, noise_sd=0.3),
        "`seed` = 0, and this run has 1": partial(w.curve, seed=1),
        "`dictionary` = .*'step'": partial(w.curve, dictionary=["step"]),
        "`draws` = 50, which can only be raised": partial(w.curve, draws=49),
        "made by fit_curve": w.selection,
        "computed in float32": jax.enable_x64()(w.curve),
    }
    for reason, fit in others.items():
        with pytest.raises(jb.InputError, match=reason):
            fit(checkpoint=tmp_path)
    assert sorted(tmp_path.iterdir()) == before


def test_a_file_a_flag_and_a_newer_format_are_refused(tmp_path):
    with zipfile.ZipFile(path := tmp_path / "000001.checkpoint", "w") as archive:
        archive.writestr(
            "header.json", json.dumps({"format": "jaxbayes-checkpoint", "format_version": 99})
        )
    for folder, reason in (path, "is a file"), (True, "path of a folder"), (tmp_path, "Upgrade"):
        with pytest.raises(jb.InputError, match=reason):
            toy(folder)


@ignore_doubts
def test_a_finished_curve_is_extended_to_the_draws_of_a_longer_run(tmp_path):
    w.curve(checkpoint=tmp_path)
    for draws in 100, 150:
        with watching() as started:
            extended = w.curve(draws=draws, checkpoint=tmp_path)
        assert len(started) == 2
        assert_same(extended, w.curve(draws=draws))


@ignore_doubts
def test_an_extension_keeps_the_draws_of_a_run_that_chose_its_own_length(tmp_path):
    first = w.curve(thin=None, checkpoint=tmp_path).reshape(3, 50, 2)
    with watching() as started:
        longer = w.curve(thin=None, draws=75, checkpoint=tmp_path).reshape(3, 75, 2)
    assert len(started) == 1
    assert_same(longer[:, :50], first)


@ignore_doubts
def test_selection_and_the_gibbs_sampler_are_extended_by_sweeps(tmp_path):
    y, sds = w.measurements(50)
    sweeps = jb.select_variables(*w.regression(60, 8), checkpoint=tmp_path / "a")._result.record[
        "sweeps"
    ]
    gibbs = partial(jb.deconvolve, y, None, sds, method="gibbs", checkpoint=tmp_path / "b")
    first = gibbs(sweeps=500)._result.density.means
    with watching() as started:
        extended = w.selection(chains=2, sweeps=sweeps + 25, checkpoint=tmp_path / "a")
        longer = gibbs(sweeps=550)._result.density.means
    assert len(started) == 2
    assert_same(extended, w.selection(chains=2, sweeps=sweeps + 25))
    assert_same(longer[:, :250], first)
    assert longer.shape[1] == 275
