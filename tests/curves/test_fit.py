"""`fit_curve` and its result, as a user meets them."""

import json

import chex
import jax
import jax.numpy as jnp
import numpy as np
import pandas as pd
import pytest
from helpers import BRIEF, compilations

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


@pytest.mark.quick
def test_a_clear_step_is_found_and_converges(step_fit):
    (jump,) = step_fit.jumps().to_dict("records")
    assert list(jump) == ["location", "lower", "upper", "size", "probability"]
    assert 39 < jump["lower"] < jump["location"] < jump["upper"] < 40
    assert jump["size"] == pytest.approx(3, abs=0.2)
    assert jump["probability"] > 0.95
    assert step_fit.converged
    np.testing.assert_allclose(step_fit.predict([10, 80]), [10, 13], atol=0.15)
    assert step_fit.diagnostics().loc["sigma", "mean"] == pytest.approx(0.3, rel=0.15)


@pytest.mark.quick
def test_bands_nest_and_the_predictive_one_covers_new_data(step_fit, step_series):
    x = step_series[0]
    (low, high), (wide_low, wide_high) = step_fit.interval(x), step_fit.interval(x, predictive=True)
    assert ((wide_low < low) & (low < high) & (high < wide_high)).all()
    new = 10 + 3.0 * (x >= 40) + 0.3 * np.random.default_rng(1).normal(size=(200, 100))
    assert np.mean((wide_low < new) & (new < wide_high)) == pytest.approx(0.9, abs=0.03)
    np.testing.assert_allclose(low, np.quantile(step_fit.curves(x), 0.05, axis=0))


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::FutureWarning")
def test_features_and_arviz_draws_rebuild_the_curves(step_fit):
    posterior, table = step_fit.to_arviz().posterior, step_fit.features()
    x = float(posterior["probe"][2])
    z = (x - table["centre"]) / table["width"]
    bell = np.exp(-(z**2) / 2)
    profiles = {
        "haar": abs(z) <= 1,
        "laplace": np.exp(-abs(z)),
        "gaussian": bell,
        "exponential": (z >= 0) * np.exp(-abs(z)),
        "step": (z >= 0) - 0.5,
        "ricker": (1 - z**2) * bell,
    }
    terms = table["coefficient"] * sum((table["kernel"] == k) * g for k, g in profiles.items())
    rebuilt = posterior["intercept"].to_numpy().copy()
    np.add.at(rebuilt, (table["chain"], table["draw"]), terms)
    np.testing.assert_allclose(rebuilt, posterior["curve"][..., 2], atol=1e-3)
    np.testing.assert_allclose(rebuilt.ravel(), step_fit.curves(x), atol=1e-3)
    assert posterior["n_features"].sum() == len(table)


@pytest.mark.quick
def test_the_summary_is_json_and_reads_as_text(step_fit):
    summary = json.loads(json.dumps(step_fit.summary(), allow_nan=False))
    assert summary["converged"] is True
    assert set(summary["sampler"]["acceptance"]) == {"birth", "death", "update"}
    assert 0 < summary["sampler"]["most_features"] < summary["sampler"]["capacity"]
    assert {"n_features", "sigma", "log_likelihood", "curve at 50%"} < set(summary["diagnostics"])
    assert "1 jump " in str(step_fit)


@pytest.mark.quick
def test_queries_take_scalars_gaps_and_nothing(step_fit):
    assert step_fit.predict(10) == step_fit.predict([10])[0]
    assert np.isnan(step_fit.predict([10, None])).tolist() == [False, True]
    chex.assert_shape(step_fit.interval([]), (0,))
    with pytest.warns(jb.FitWarning, match="outside the fitted data"):
        assert np.isfinite(step_fit.predict([1e30])).all()
    with pytest.raises(jb.InputError, match="prob"):
        step_fit.interval([1], prob=90)
    with pytest.raises(jb.InputError, match="must hold numbers"):
        step_fit.predict(pd.to_datetime(["2020-01-01"]))


@pytest.mark.parametrize(
    ("a", "b", "c", "d"), [(1.7e9, 300, 1e9, 1e3), (-4e-7, 1e-9, 0, 1e-12), (0, 1e150, 0, 1e200)]
)
def test_changing_units_changes_only_the_units(step_fit, step_series, a, b, c, d):
    x, y = step_series
    fit = jb.fit_curve(a + b * x, c + d * y)
    np.testing.assert_allclose((fit.predict(a + b * x) - c) / d, step_fit.predict(x), atol=1e-4)
    jumps = (fit.jumps() - [a, a, a, 0, 0]) / [b, b, b, d, 1]
    np.testing.assert_allclose(jumps, step_fit.jumps(), atol=1e-4)


def test_row_order_does_not_matter_and_the_seed_does(step_series):
    x, y = step_series
    order = np.random.default_rng(0).permutation(100)
    first = jb.fit_curve(x, y, **BRIEF).predict(x)
    np.testing.assert_array_equal(jb.fit_curve(x[order], y[order], **BRIEF).predict(x), first)
    assert (jb.fit_curve(x, y, seed=1, **BRIEF).predict(x) != first).all()


@pytest.mark.quick
@pytest.mark.filterwarnings("ignore::FutureWarning")
@pytest.mark.parametrize(
    "x",
    [
        pd.date_range("1650-01-01", periods=100, freq="YS", unit="s"),
        pd.date_range("2024-10-26", periods=100, freq="h", tz="Europe/Oslo"),
        pd.date_range("2024-01-01", periods=100, freq="250ns"),
        pd.to_timedelta(np.arange(100), "min"),
    ],
)
def test_times_in_give_times_out(step_series, x, tmp_path):
    jb.fit_curve(x, step_series[1], **BRIEF).save(tmp_path / "fit")
    fit = jb.load(tmp_path / "fit")
    (location,) = fit.jumps()["location"]
    assert x[39] < location <= x[40]
    assert str(getattr(location, "tz", None)) == str(getattr(x, "tz", None))
    np.testing.assert_allclose(fit.predict(x[[10, 80]]), [10, 13], atol=0.2)
    assert fit.summary()["jumps"][0]["location"] == location.isoformat()
    assert "1 jump " in str(fit)
    assert fit.features()["width"].dtype.kind == "m"
    assert fit.to_arviz().posterior["probe"].dtype.kind == x.dtype.kind
    fit.plot().savefig(tmp_path / "plot.png")


@pytest.mark.quick
def test_the_plot_shows_the_data_the_mean_and_the_jump(step_fit, step_series):
    (ax,) = step_fit.plot().axes
    lines = {line.get_label(): line for line in ax.lines}
    np.testing.assert_array_equal(lines["data"].get_ydata(), step_series[1])
    np.testing.assert_allclose(lines["mean"].get_ydata()[[0, -1]], step_fit.predict([0, 99]))
    assert lines["jump"].get_xdata()[0] == step_fit.jumps()["location"][0]


def test_tied_and_very_uneven_x():
    x = np.repeat(np.geomspace(1, 1e4, 60), 2)
    fit = jb.fit_curve(x, (x > 3) + 0.1 * np.random.default_rng(0).normal(size=120))
    (location,) = fit.jumps()["location"]
    assert x[x <= 3].max() < location < x[x > 3].min()


def test_constant_y_gives_a_flat_curve(tmp_path):
    jb.fit_curve(range(20), [4.2] * 20).save(tmp_path / "fit")
    fit = jb.load(tmp_path / "fit")
    assert fit.converged
    assert fit.jumps(0).empty
    assert fit.features().empty
    np.testing.assert_array_equal(
        [fit.predict([3, 7]), *fit.interval([3, 7], predictive=True)], 4.2
    )
    assert "No jump" in str(fit)


@pytest.mark.parametrize("noise_sd", [0, 1e-3])
def test_a_step_with_next_to_no_noise(noise_sd):
    x = np.arange(100)
    fit = jb.fit_curve(x, (x >= 40) + noise_sd * np.random.default_rng(0).normal(size=100))
    np.testing.assert_allclose(fit.predict(x), x >= 40, atol=1e-3)
    assert fit.jumps()["size"].tolist() == pytest.approx([1], abs=2e-3)


def test_float64_gives_the_same_posterior(step_fit, step_series):
    with jax.enable_x64():
        fit = jb.fit_curve(*step_series)
        found = fit.predict(step_series[0])
    assert fit._posterior.features.centre.dtype == np.float64
    np.testing.assert_allclose(found, step_fit.predict(step_series[0]), atol=0.03)


@pytest.mark.quick
def test_a_second_fit_of_similar_size_compiles_nothing(step_fit):
    step_fit.summary()
    with compilations() as seen:
        jax.jit(lambda a: a + 1)(1.0)
    assert seen, "the counter must be able to see a compilation"
    x = np.arange(110) ** 2
    y = (x > 900) + 0.1 * np.random.default_rng(3).normal(size=110)
    with compilations() as seen:
        fit = jb.fit_curve(x, y, seed=5, prior="thesis", chains=3, warmup=333, draws=77, thin=3)
        fit.summary(), fit.interval(x[:17], predictive=True), fit.features()
    assert seen == []


def test_a_full_array_warns(step_series):
    with pytest.warns(jb.FitWarning, match="limit of 2 features.*max_features"):
        fit = jb.fit_curve(*step_series, dictionary="step", max_features=2, **BRIEF)
    assert not fit.converged


def test_too_short_a_run_warns_at_the_callers_line(step_series):
    with pytest.warns(jb.FitWarning, match="larger `thin`") as caught:
        fit = jb.fit_curve(*step_series, warmup=0, draws=8, thin=1)
    assert caught[0].filename == __file__
    assert not fit.converged


def test_the_thesis_preset_with_one_kernel_is_lark(step_series):
    x, y = step_series
    fit = jb.fit_curve(x, y, dictionary="haar", prior="thesis", **BRIEF)
    posterior = fit._posterior.traces
    assert set(fit.features()["kernel"]) == {"haar"}
    np.testing.assert_allclose(fit._scaling.user_y(posterior["intercept"]), y.mean(), atol=1e-4)
    np.testing.assert_allclose(fit._scaling.y_scale * posterior["coefficient_sd"], np.ptp(y) / 2)


def test_a_users_kernel_is_fitted_reported_and_saved(tmp_path):
    tooth = jb.Kernel("tooth", lambda z: jnp.where((z > -1) & (z < 0), 1 + z, 0), edges=[0])
    x = np.arange(100)
    y = np.where((x > 30) & (x <= 60), (x - 30) / 6, 0)
    fit = jb.fit_curve(x, y + 0.1 * np.random.default_rng(0).normal(size=100), "rjmcmc", [tooth])
    (jump,) = fit.jumps().itertuples()
    assert 60 < jump.location < 61
    assert jump.size == pytest.approx(-5, abs=0.2)
    fit.save(tmp_path / "fit")
    with pytest.raises(jb.InputError, match="your own kernel 'tooth'"):
        jb.load(tmp_path / "fit")
    np.testing.assert_array_equal(
        jb.load(tmp_path / "fit", kernels=[tooth]).predict(x), fit.predict(x)
    )
