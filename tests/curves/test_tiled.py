"""The parts of the tiled sampler against plain sums over the rows, and the fits that use it."""

from functools import partial
from unittest import mock

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from curve_prior import KERNELS
from helpers import first_chunks, watching
from workloads import SHORT, long_curve, step_series

import jaxbayes as jb
from jaxbayes.models.curves import _inference
from jaxbayes.models.curves._data import choose_scaling, device_data, read_series
from jaxbayes.models.curves._model import Feature, basis
from jaxbayes.models.curves.tiled import _rows, _shapes, _tile
from jaxbayes.models.curves.tiled._mesh import cell_sizes, make_mesh
from jaxbayes.models.curves.tiled._run import choose_tiling
from jaxbayes.models.curves.tiled._surrogate import Surrogate

pytestmark = pytest.mark.filterwarnings("ignore::jaxbayes.FitWarning")


def sizes_for(y, outliers=False):
    series = read_series(np.arange(len(y)), y, None)
    return cell_sizes(device_data(series, choose_scaling(series, "gaussian")), outliers)


def noisy(curve, sd=0.1):
    return curve + np.random.default_rng(0).normal(0, sd, len(curve))


def tiles_of(x, mesh, cells, number):
    uniforms = jax.random.uniform(jax.random.key(0), (number, _tile.UNIFORMS))
    choose = partial(_tile.choose_tile, KERNELS, cells, x, jax.tree.map(jnp.asarray, mesh))
    return jax.jit(jax.vmap(lambda u: choose(u, False)._replace(kernels=None)))(uniforms)


@pytest.mark.quick
def test_the_surrogate_has_the_likelihood_of_any_line_and_integrates_cubics():
    rng = np.random.default_rng(0)
    x = np.sort(np.append(rng.random(300), [0.5] * 20))
    precisions, y = rng.gamma(1.5, size=len(x)), rng.normal(size=len(x))
    bounds = np.unique([0, 1, 3, *np.searchsorted(x, [0.5, 0.5 + 1e-9]), 100, 250, len(x)])
    tile = _tile.Tile(*[None] * len(_tile.Tile._fields))._replace(bounds=np.repeat(bounds, 2))
    rows = [_rows.lengthened(jnp.asarray(each, float)) for each in (x, precisions, y)]
    nodes, whiten, target = jax.jit(lambda *a: Surrogate.of(_rows.moments(tile, *a)))(*rows)

    for power in range(4):
        integral = (whiten.diagonal**2 * nodes**power).sum()
        assert integral == pytest.approx((precisions * x**power).sum(), rel=1e-5)
    gain = ((target - whiten(2 - 3 * nodes)) ** 2 - target**2).sum()
    assert gain == pytest.approx((precisions * ((y - 2 + 3 * x) ** 2 - y**2)).sum(), rel=1e-5)


@pytest.mark.quick
@pytest.mark.parametrize("kernel", range(len(KERNELS)))
def test_a_kernel_is_zero_beyond_its_reach_and_half_as_high_at_its_half_width(kernel):
    feature = Feature(*map(jnp.asarray, (0.0, 0.0, kernel, 1.0)))
    z = jnp.linspace(-50, 50, 10_001)
    left, right = _shapes.reach(KERNELS, feature)
    assert np.abs(basis(KERNELS, feature, z))[(z < left) | (z > right)].max(initial=0) < 1.2e-7
    if KERNELS[kernel].name != "haar":
        half_width = jnp.exp(_shapes.log_half_widths(KERNELS)[kernel])
        assert KERNELS[kernel].profile(half_width) == pytest.approx(0.5, abs=1e-3)


@pytest.mark.quick
@pytest.mark.parametrize("rows", [1, 7, 8, 9])
def test_the_rows_between_two_places_include_ties_with_both(rows):
    x, places = np.arange(rows) // 2, np.arange(-1, 6, 0.5)
    find = jax.vmap(lambda at: _rows.rows_between(_rows.lengthened(1.0 * x), at, at))
    expected = [np.searchsorted(x, places, side) for side in ("left", "right")]
    np.testing.assert_array_equal(find(places), expected)


@pytest.mark.quick
def test_the_mesh_is_exact_at_a_jump_and_hardly_grows_with_the_rows():
    sizes = {}
    for rows in 2000, 20_000:
        x = np.arange(rows) / rows
        mesh = make_mesh(sizes_for(noisy(np.sin(6 * x) + (x >= 0.3))), rows)
        cell = np.searchsorted(mesh.bounds, 0.3 * rows)
        assert np.diff(mesh.bounds)[cell - 1 : cell + 1].max() <= 2
        sizes[rows] = mesh.size
    assert sizes[20_000] < 1.5 * sizes[2000]


@pytest.mark.quick
def test_outliers_and_coarse_rounding_do_not_make_a_series_rough():
    y = noisy(np.arange(20_000) >= 5000)
    wild = y + 5 * (np.arange(len(y)) % 53 == 0)
    assert choose_tiling(sizes_for(wild)).tiles > 1
    assert choose_tiling(sizes_for(wild, outliers=True)) == (256, 1)
    assert choose_tiling(sizes_for(np.round(4 * y))).tiles == 1


@pytest.mark.quick
def test_a_rough_series_gets_tiles_in_proportion_to_its_length_unless_it_is_short():
    walk = noisy(np.random.default_rng(1).normal(size=40_000).cumsum())
    short, long, longer = (choose_tiling(sizes_for(walk[:rows])) for rows in (1500, 20_000, 40_000))
    assert short is None
    assert longer.tiles == pytest.approx(2 * long.tiles, rel=0.2)


def test_tiles_cover_every_row_and_their_mean_length_hardly_grows():
    lengths = []
    for rows in 200_000, 2_000_000:
        mesh = make_mesh(np.full(rows, 8.0), rows)
        tiles = tiles_of(jnp.linspace(0, 1, rows), mesh, 128, 20_000)
        assert (np.diff(tiles.bounds) >= 0).all()
        assert (tiles.start.min(), tiles.end.max()) == (0, 1)
        assert (np.isinf(tiles.low) & np.isinf(tiles.high)).any()
        lengths.append(np.mean(tiles.bounds[:, -1] - tiles.bounds[:, 0], dtype=float))
    assert lengths[1] < 2.5 * lengths[0]


@pytest.mark.quick
@pytest.mark.parametrize(
    ("rows", "options", "name"),
    [
        (1100, {}, "curve/tiled"),
        (1100, {"noise": "student", "prior": "thesis", "dictionary": "haar"}, "curve/tiled"),
        (1000, {}, "curve/rjmcmc"),
        (1100, {"strategy": "deep"}, "curve/rjmcmc"),
        (1100, {"noise": "ar1"}, "curve/rjmcmc"),
        (1100, {"dictionary": ["kernels", "sym4"]}, "curve/rjmcmc"),
        (1100, {"dictionary": jb.Kernel("own", jnp.tanh)}, "curve/rjmcmc"),
    ],
)
def test_auto_takes_tiles_for_long_series_that_they_suit(rows, options, name):
    chunk, *_ = first_chunks(partial(jb.fit_curve, *step_series(rows, 0), **options))
    assert chunk.sampler.name == name


def test_a_tiled_fit_has_the_deep_samplers_posterior(tmp_path):
    x = np.arange(1100)
    y = noisy(np.exp(-(((x - 300) / 80) ** 2) / 2) + (x >= 700), sd=0.3)
    tiled, deep = (jb.fit_curve(x, y, strategy=strategy, thin=4) for strategy in ("auto", "deep"))
    ours, its = tiled.diagnostics(), deep.diagnostics()
    error = np.hypot(*(each["sd"] / np.sqrt(each["ess"]) for each in (ours, its)))
    assert (np.abs(ours["mean"] - its["mean"]) < 4 * error).all()
    np.testing.assert_allclose(ours["sd"], its["sd"], rtol=0.2)
    assert tiled.jumps()["location"].tolist() == pytest.approx([699.5], abs=2)
    tiled.save(tmp_path / "fit")
    assert "1 tile" in str(jb.load(tmp_path / "fit").summary())


def test_a_run_that_began_without_tiles_resumes_without_them(tmp_path):
    with mock.patch.object(_inference, "uses_tiles", return_value=False):
        expected = long_curve()
        with watching(stop_after=1), pytest.raises(KeyboardInterrupt):
            long_curve(checkpoint=tmp_path)
    np.testing.assert_array_equal(long_curve(checkpoint=tmp_path), expected)


def test_long_and_short_series_are_fitted_together():
    xs, ys = zip(step_series(1100, 0), step_series(50, 1), step_series(1120, 2), strict=True)
    for fit in jb.fit_curves(xs, ys, **SHORT):
        np.testing.assert_allclose(fit.predict([5, 30]), [0, 3], atol=0.3)


@pytest.mark.quick
def test_a_series_with_hardly_any_noise_is_left_to_the_deep_sampler():
    x = np.arange(1100)
    chunk, *_ = first_chunks(partial(jb.fit_curve, x, noisy(x >= 500, sd=0.002)))
    assert chunk.sampler.name == "curve/rjmcmc"


@pytest.mark.parametrize(
    ("noise", "rounds"), [("gaussian", 4 + 8 + 16), ("student", 4 + 8 + 16 + 32)]
)
def test_only_student_noise_has_a_fourth_round(noise, rounds):
    """So few draws never pass, so every round is run."""
    fit = jb.fit_curve(*step_series(50, 0), noise=noise, warmup=8, draws=8, chains=2)
    assert fit.summary()["sampler"]["sweeps"] == 8 + 8 * rounds
