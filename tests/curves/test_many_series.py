import gc
import json
import tracemalloc

import jax
import numpy as np
import pandas as pd
import polars as pl
import pytest
import workloads as w
from helpers import compilations, watching

import jaxbayes as jb
from jaxbayes.cli._main import main
from jaxbayes.models.curves import _inference

pytestmark = pytest.mark.filterwarnings("ignore:.*(The chains|Too few effective|doubtful fit)")

TINY = {"warmup": 8, "draws": 8, "thin": 1, "chains": 3}


def many(lengths):
    return zip(*(w.step_series(rows, seed) for seed, rows in enumerate(lengths)), strict=True)


def test_each_fit_is_the_one_that_its_series_gets_alone():
    xs, ys = many([100, 30, 64, 65, 45, 128, 31])
    options = w.SHORT | {"thin": None, "seed": 3}
    sds = [None, 0.3, np.full(64, 0.3), None, None, None, None]
    fits = jb.fit_curves(xs, ys, noise_sd=sds, **options)
    for fit, x, y, sd in zip(fits, xs, ys, sds, strict=True):
        alone = jb.fit_curve(x, y, noise_sd=sd, **options)
        assert fit.features().equals(alone.features())
        assert fit.summary() == alone.summary()


def test_arrays_tables_and_one_x_for_all_are_taken():
    (x, *_), ys = many([50, 50])
    expected = [fit.predict(x) for fit in jb.fit_curves([x, x], ys, **TINY)]
    named = dict(zip("ab", ys, strict=True))
    for xs, given in (
        (x, np.array(ys)),
        (list(x), pd.DataFrame(named)),
        (pl.Series(x), pl.DataFrame(named)),
    ):
        fits = jb.fit_curves(xs, given, **TINY)
        np.testing.assert_array_equal([fit.predict(x) for fit in fits], expected)
    assert fits[1].summary()["y"] == "b"
    days = pd.date_range("2020", periods=50)
    assert jb.fit_curves(days, ys, **w.SHORT)[0].jumps()["location"][0].year == 2020
    assert jb.fit_curves([], []) == []


def test_bad_series_are_reported_and_the_others_fitted(monkeypatch):
    def fragile(series, *rest):
        if len(series.x) == 44:
            raise np.linalg.LinAlgError("singular")
        return []

    monkeypatch.setattr(_inference, "find_warnings", fragile)
    (x, short), (y, breaks) = many([50, 44])
    ys = [y, y[:3], ["a"] * 50, np.where(x == 3, np.nan, y), None, 0 * y, breaks]
    with pytest.warns(jb.FitWarning) as caught:
        fits = jb.fit_curves([x, x[:3], x, x, x, x, short], ys, **TINY)
    assert [i for i, fit in enumerate(fits) if fit is None] == list(fits.errors) == [1, 2, 4, 6]
    assert "singular" in fits.errors[6]
    unfitted, dropped = (str(warning.message) for warning in caught)
    assert unfitted.startswith("4 of 7 series could not be fitted: 1, 2, 4, 6. The first: Too few")
    assert dropped == "1 of 7 series lost rows with a missing value: 3."


@pytest.mark.parametrize(
    ("xs", "ys", "options", "reason"),
    [
        ([[1]], [[1], [2]], {}, "ys has 2 series but xs has 1"),
        ([1, 2], [1, 2], {}, "use fit_curve"),
        ([1], {"a": [1]}, {}, "ys must be a list of columns; got dict"),
        (None, [[1]], {}, "xs must be a list"),
        ([[1]], [[1]], {"noise_sd": [1, 2]}, "noise_sd has 2"),
        ([[1]], [[1]], {"drawz": 9}, "no option 'drawz'"),
        ([[1]], [[1]], {"draws": 1}, "draws must be"),
        ([[1]], [[1]], {"max_megabytes": 0}, "max_megabytes must be"),
    ],
)
def test_bad_arguments_are_named(xs, ys, options, reason):
    with pytest.raises(jb.InputError, match=reason):
        jb.fit_curves(xs, ys, **options)


def test_series_of_a_hundred_lengths_compile_a_handful_of_programs():
    xs, ys = many(np.random.default_rng(0).permutation(np.arange(29, 129).repeat(2)))
    with compilations() as compiled:
        fits = jb.fit_curves(xs, ys, warmup=0, draws=8, thin=1, chains=1)
    assert all(fits)
    assert len(compiled) <= 5


def working_memory(count, **options):
    """The peak, less what the results hold."""
    xs, ys = many([50] * count)
    tracemalloc.start()
    fits = jb.fit_curves(xs, ys, **TINY | {"draws": 200} | options)
    gc.collect()
    held, peak = tracemalloc.get_traced_memory()
    tracemalloc.stop()
    assert all(fits)
    return peak - held


def test_working_memory_does_not_grow_with_the_series_and_keeps_to_its_budget():
    working_memory(1)
    assert working_memory(40, max_megabytes=16) < 1.3 * working_memory(8, max_megabytes=16) < 16e6
    with watching() as batches:
        jb.fit_curves(*many([50] * 3), **TINY | {"draws": 200}, max_megabytes=1)
    problems = [chunks[0].problem.host.data.y[0] for chunks in batches]
    assert np.count_nonzero(np.diff(problems)) == 2


LOOPS = {
    "curve": lambda x, y: jb.fit_curve(x[:, 0], y, **TINY).predict(0.0),
    "selection": lambda x, y: jb.select_variables(x, y, sweeps=2).predict(x),
    "deconvolution": lambda x, y: jb.deconvolve(y, None, 0.3, max_components=3, restarts=1).pdf(0),
    "density": lambda x, y: jb.fit_density_regression(x[:, :2], y).predict(x[:, :2]),
}


@pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")
@pytest.mark.parametrize("family", LOOPS)
def test_a_hundred_data_sets_in_a_loop_neither_recompile_nor_leak(family):
    def fit_some(seeds):
        for rng in map(np.random.default_rng, seeds):
            x = rng.normal(size=(rng.integers(50, 60), 8))
            LOOPS[family](x, x[:, 0] + rng.normal(size=len(x)))
        gc.collect()
        return len(gc.get_objects()), len(jax.live_arrays())

    objects, arrays = fit_some(range(5))
    with compilations() as compiled:
        objects_after, arrays_after = fit_some(range(5, 105))
    assert compiled == []
    assert objects_after - objects < 100
    assert arrays_after <= arrays


@pytest.fixture
def long_table(tmp_path):
    parts = {
        name: pd.DataFrame(dict(zip("xy", w.step_series(rows, 0), strict=True)))
        for name, rows in {"01": 50, "../up": 40, "1": 3, "=typo": 45}.items()
    }
    table = pd.concat(parts, names=["site"]).reset_index("site").sort_values("x", kind="stable")
    table.to_csv(tmp_path / "long.csv", index=False)
    with (tmp_path / "long.csv").open("a") as file:
        file.write("=typo,99,oops\n")
    return ["curve", str(tmp_path / "long.csv"), *(f"--{k}={v}" for k, v in w.SHORT.items())]


def test_the_command_fits_each_series_of_a_long_table(long_table, tmp_path, capsys):
    out = tmp_path / "out"
    (out / "fits").mkdir(parents=True)
    (out / "fits/2.jaxbayes").touch()
    assert main([*long_table, "--by=Site", f"--out={out}", "--overwrite", "--json"]) == 0
    printed, warned = capsys.readouterr()
    first, _, short, typo = json.loads(printed)["series"]
    assert first["jumps"][0]["location"] == pytest.approx(19.5, abs=0.5)
    assert "Too few" in short["error"]
    assert "line 140" in typo["error"]
    assert "2 of 4 series could not be fitted: '1', '=typo'." in warned

    series = pd.read_csv(out / "series.csv", dtype=str)
    assert list(series["series"]) == ["01", "../up", "1", "'=typo"]
    assert sorted(path.name for path in (out / "fits").iterdir()) == list(series["fit"].dropna())
    np.testing.assert_allclose(jb.load(out / "fits/0.jaxbayes").curves([5, 30]), w.curve(), 1e-6)
    for name, counts in ("jumps.csv", [1, 1]), ("curve.csv", [50, 40]):
        table = pd.read_csv(out / name, dtype={"series": str})
        assert table["series"].value_counts()[["01", "../up"]].tolist() == counts

    assert main([*long_table, "--by=site"]) == 0
    assert "Curves of 4 series by site" in capsys.readouterr().out


@pytest.mark.parametrize(
    ("flags", "reason"),
    [
        ("--by=site --y=site", "cannot also hold"),
        ("--by=sight", "Try 'site'"),
        ("--by=site --noise-sd=-1", "No series could be fitted"),
        ("--max-megabytes=5", "needs --by"),
        ("--processes=2", "need --cluster"),
    ],
)
def test_mistakes_in_the_command_are_named(long_table, capsys, flags, reason):
    assert main([*long_table, *flags.split()]) == 2
    assert reason in capsys.readouterr().err
