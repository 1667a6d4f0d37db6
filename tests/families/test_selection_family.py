"""The selection family's model, log-density and engine, against one another and the fit."""

import jax
import numpy as np
import pytest
from benchmarks.problems.regressions import simulate
from numpyro.diagnostics import effective_sample_size
from numpyro.infer import Predictive
from numpyro.infer.util import log_density
from scipy import stats

import jaxbayes as jb
from jaxbayes.families import selection
from jaxbayes.models.selection.collapsed._pure import shorten

PRIOR = {"expected_size": 3.0, "slab_scale": 0.3}


def standardised(*args, **kwargs):
    x, y, coefficients = simulate(*args, **kwargs)
    return stats.zscore(x), stats.zscore(y), coefficients


def run(family, steps, x, y):
    """The draws and the infos, as (data set, step, ...)."""

    def step(state, key):
        state, info = family.engine.step(key, state)
        return state, (family.values(state), info)

    def fit(key, x, y):
        keys = jax.random.split(key, steps + 1)
        return jax.lax.scan(step, family.engine.init(keys[0], x, y), keys[1:])[1]

    keys = jax.random.split(jax.random.key(0), len(x))
    return jax.device_get(jax.jit(jax.vmap(fit))(keys, np.array(x), np.array(y)))


@pytest.mark.usefixtures("unoptimised")
@pytest.mark.parametrize(("options", "rows"), [({}, 20), (PRIOR, 5)])
def test_the_log_density_is_the_models(options, rows):
    family, rng = selection.with_options(**options), np.random.default_rng(0)
    x, y = rng.normal(1, 2, (rows, 6)), rng.normal(3, 1, rows)
    values = {
        "intercept": rng.normal(size=7),
        "sigma": rng.uniform(0.1, 2, 7),
        "rate": rng.exponential(size=7),
        "coefficients_active": rng.permuted(np.tri(7, 6, -1, bool), axis=1),
        "coefficients_slab": rng.normal(size=(7, 6)),
    }

    def with_gradients(function):
        def of_one(values):
            active = {"coefficients_active": values.pop("coefficients_active")}
            return jax.value_and_grad(lambda rest: function(rest | active))(values)

        return jax.device_get(jax.jit(jax.vmap(of_one))(values))

    with jax.enable_x64():
        found, slopes = with_gradients(lambda v: family.log_density(v, x, y))
        expected, true = with_gradients(lambda v: log_density(family.model, (x, y), {}, v)[0])
    possible = np.arange(7) <= rows - 2
    np.testing.assert_array_equal(np.isfinite(found), possible)
    np.testing.assert_allclose(found, expected, atol=1e-5)
    for name in slopes:
        np.testing.assert_allclose(slopes[name][possible], true[name][possible], atol=1e-6)


@pytest.mark.usefixtures("unoptimised")
def test_the_model_simulates_finite_data_with_the_size_and_scale_that_were_asked_for():
    model, x = selection.with_options(**PRIOR).model, standardised(6, 0.3, 0, 12, 2)[0]
    draws = jax.device_get(jax.jit(Predictive(model, num_samples=20_000))(jax.random.key(0), x))
    assert draws["y"].shape == (20_000, 12)
    assert np.isfinite(draws["y"]).all()
    assert (draws["coefficients"] != 0).sum(1).mean() == pytest.approx(3, abs=0.06)
    effects = draws["coefficients_slab"][:, 0] / draws["sigma"]
    assert np.median(np.abs(effects)) == pytest.approx(0.3, rel=0.06)


@pytest.mark.usefixtures("unoptimised")
def test_long_columns_keep_their_inner_products_even_if_they_repeat():
    columns = np.random.default_rng(0).normal(size=(5, 300))
    columns[1], columns[3] = 0, columns[2]
    short = np.asarray(jax.jit(shorten)(columns))
    assert short.shape == (5, 5)
    np.testing.assert_allclose(short @ short.T, columns @ columns.T, atol=1e-3)


def test_the_engine_mapped_over_data_sets_matches_enumeration_and_shows_overflow():
    """The last table needs all six columns. The others are off centre, to move the intercept."""
    tables = [standardised(6, 0.5, seed, 30, 2, 8.0) for seed in range(3)]
    tables.append(standardised(6, 0.0, 0, 30, 6, 0.1))
    x, y = [t[0] + 0.5 for t in tables], [t[1] - 1 for t in tables]
    draws, infos = run(selection.with_options(max_variables=5, **PRIOR), 600, x, y)
    assert infos.overflow[3].min() > 0.9
    sizes = draws["coefficients_active"].sum(-1)
    for i in range(3):
        with pytest.warns(jb.FitWarning, match="limit of 5"):
            fit = jb.select_variables(x[i], y[i], "exact", max_variables=5, **PRIOR)
        np.testing.assert_allclose(
            infos.inclusion[i].mean(0), fit.inclusion_probabilities, atol=0.015
        )
        np.testing.assert_allclose(infos.coefficients[i].mean(0), fit.coefficients, atol=0.01)
        exact = fit.to_arviz().posterior
        full = float((exact["n_variables"] == 5).mean())
        assert infos.overflow[i].mean() == pytest.approx(full, abs=0.015)
        for name in "intercept", "sigma":
            assert stats.ks_2samp(draws[name][i, ::2], np.ravel(exact[name])).pvalue > 1e-3
    # Given the rest, lambda is gamma, and the slab of a column that is out is Laplace.
    active, effects = draws["coefficients_active"], draws["coefficients_slab"]
    scaled = effects * (draws["rate"] / draws["sigma"])[..., None]
    gammas = 0.3 * draws["rate"] + np.abs(scaled * active).sum(-1)
    assert stats.kstest(stats.gamma.cdf(gammas, 1 + sizes).ravel(), "uniform").pvalue > 1e-3
    assert stats.kstest(scaled[~active], "laplace").pvalue > 1e-3


@pytest.mark.slow
def test_the_engine_finds_the_true_columns_among_more_columns_than_rows():
    x, y, coefficients = zip(*(standardised(200, 0.6, seed) for seed in range(20)), strict=True)
    _, infos = run(selection, 16, x, y)
    mistakes = ((infos.inclusion.mean(1) >= 0.5) != (np.array(coefficients) != 0)).sum(1)
    print("mistakes", mistakes.mean())
    assert mistakes.mean() <= 0.8
    assert not infos.overflow.any()


def z_scores(first, second):
    """Of the gaps between the means of two arrays of (chain, draw, ...)."""
    both = [np.atleast_3d(np.asarray(draws, float)) for draws in (first, second)]
    gaps = both[0].mean((0, 1)) - both[1].mean((0, 1))
    # A column that is in every draw has no error of its own, so allow for one draw without it.
    with np.errstate(invalid="ignore"):
        variances = [np.nan_to_num(a.var((0, 1)) / effective_sample_size(a)) for a in both]
    errors = np.sqrt(sum(variances)) + 1 / both[0][..., 0].size
    print(f"largest gap {np.abs(gaps).max():.4f}, largest error {errors.max():.4f}")
    assert errors.max() < 0.02
    return gaps / errors


@pytest.mark.slow
@pytest.mark.parametrize(("options", "columns", "rows"), [({}, 8, 40), (PRIOR, 30, 25)])
def test_sampling_the_model_agrees_with_the_fit(options, columns, rows):
    x, y, _ = standardised(columns, 0.5, 0, rows, 3, 6.0)
    fit = jb.select_variables(x, y, sweeps=400, **options)
    sampled = jb.sample(selection.with_options(**options).model, x, y, draws=16_000)
    assert sampled.converged
    found, tuned = sampled.samples, fit.to_arviz().posterior
    scores = np.concatenate(
        [
            z_scores(found["coefficients_active"], tuned["included"]),
            z_scores(found["coefficients"], tuned["coefficient"]),
            z_scores(found["sigma"], tuned["sigma"]),
            z_scores(found["intercept"] ** 2, tuned["intercept"] ** 2),
        ]
    )
    print(f"largest z {np.abs(scores).max():.2f}, root mean square {np.mean(scores**2) ** 0.5:.2f}")
    assert np.abs(scores).max() < 4


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda x, y: selection.with_options(slab_scale=0), "slab_scale must be"),
        (lambda x, y: selection.with_options(max_variables=0), "max_variables must be"),
        (lambda x, y: selection.with_options(particles=1), "particles must be"),
        (lambda x, y: selection.with_options(expected_size=3).model(x), "below the number of"),
        (lambda x, y: selection.model(y), r"X must be a matrix.*\(5,\)"),
        (lambda x, y: selection.model([["a"]]), "X must hold only numbers"),
        (lambda x, y: selection.model(x, y[:, None]), "each of X's 5 rows"),
        (lambda x, y: selection.model(x, np.where(y == 2, np.nan, y)), "y is missing.* row 2"),
        (lambda x, y: selection.log_density({}, x, y), "lacks the site 'intercept'"),
        (lambda x, y: selection.engine.init(None, x, None), "y is None"),
        (lambda x, y: selection.engine.init(None, x[:3], y[:3]), "Too few rows"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(jb.InputError, match=message):
        call(np.ones((5, 3)), np.arange(5.0))
