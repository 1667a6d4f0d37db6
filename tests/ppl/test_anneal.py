"""`anneal` against exact evidence, and its warnings, its purity and its use as a start."""

import itertools
from functools import partial

import conjugate
import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import numpyro.distributions as dist
import pytest
import workloads as w
from benchmarks.problems import pulses, voronoi
from helpers import compilations, first_chunks, watching
from matplotlib import pyplot
from scipy import special, stats

import jaxbayes as jb

pytestmark = pytest.mark.filterwarnings("error::jaxbayes.FitWarning")
anneal = partial(jb.anneal, restarts=8)


@pytest.fixture(scope="module")
def fit():
    return anneal(w.sum_of_terms, 3.0)


def test_features_that_overlap_wholly_meet_the_evidence_of_the_four_likeliest_counts(fit):
    """The terms are identical and strongly correlated. Adding log J! would pass the evidence."""
    joint = conjugate.one_block_joint(3.0)
    kept = np.where(joint >= np.sort(joint)[-4], joint, 0)
    assert fit.elbos.shape == (8,)
    assert fit.elbos.max() == pytest.approx(np.log(kept.sum()), abs=0.005)
    assert fit.elbos.max() < np.log(joint.sum())
    assert conjugate.distance(fit.samples["a"].sum(-1).ravel(), joint) < 0.07

    totals = np.where(fit.samples["a"], fit.samples["term"], 0).sum(-1)
    pairs = totals[fit.samples["a"].sum(-1) == 2]
    exact = stats.norm(2 + 0.98 / 1.02, np.sqrt(0.98 * 0.04 / 1.02))
    assert stats.kstest(pairs, exact.cdf).statistic < 0.08


def test_a_second_data_set_and_other_restarts_compile_nothing(fit):
    with compilations() as compiled:
        other = anneal(w.sum_of_terms, 5.0, seed=1, restarts=12)
    assert compiled == []
    assert other.counts().idxmax() == conjugate.one_block_joint(5.0).argmax()


def test_it_is_reported_saved_and_exported_as_a_variational_fit(fit, tmp_path):
    fit.save(tmp_path / "fit")
    opened = jb.load(tmp_path / "fit", model=w.sum_of_terms)
    np.testing.assert_array_equal(opened.elbos, fit.elbos)
    assert opened.converged
    assert opened.summary() == fit.summary()
    assert "Variational fit: 8 restarts" in str(opened)
    assert opened.diagnostics()[["r_hat", "ess"]].isna().all(axis=None)
    assert opened.to_arviz().posterior["a_count"].shape == (8, 250)
    assert opened.plot().axes
    pyplot.close("all")


@pytest.mark.slow
def test_one_restart_cannot_be_confirmed():
    with pytest.warns(jb.FitWarning, match="Only one restart"):
        assert not anneal(w.sum_of_terms, 3.0, restarts=1).converged


def test_it_starts_the_sampler_at_its_draws_and_the_warm_up_does_not_anneal(fit):
    chunks = first_chunks(partial(jb.sample, w.sum_of_terms, 3.0, start=fit))
    for chain, chunk in enumerate(chunks):
        position, active = chunk.state.replica.position, fit.samples["a"][chain, -1]
        np.testing.assert_array_equal(position["a"], active)
        np.testing.assert_allclose(position["term"][active], fit.samples["term"][chain, -1][active])
        assert chunk.problem.host.warmup.annealed == 0
    sampled = jb.sample(w.sum_of_terms, 3.0, start=fit, draws=3000, thin=2)
    counts = sampled.samples["a"].sum(-1).ravel()
    assert conjugate.distance(counts, conjugate.one_block_joint(3.0)) < 0.03
    assert not hasattr(sampled, "elbos")


def test_a_start_of_another_model_is_refused_and_a_models_own_start_is_left_to_it(fit):
    with pytest.raises(jb.InputError, match="`start` lacks 'mean'"):
        jb.sample(w.normal_mean, 3.0, start=fit)
    with pytest.raises(jb.InputError, match="start must be a ModelFit"):
        jb.sample(w.normal_mean, 3.0, start={"mean": 0})

    def model(start):
        w.normal_mean(start)

    (chunk, *_) = first_chunks(partial(jb.sample, model, start=3.0))
    assert jax.tree.leaves(chunk.problem.host.inputs.data)[0] == 3


def apart(x, active, offset):
    """Given their number, features lie at -5, 0 and 5 in any order. Its integral is exp(offset)."""
    centres = jnp.array([-5.0, 0.0, 5.0])
    ranks = (jnp.cumsum(active) - 1).clip(0)
    orders = jnp.array(list(itertools.permutations(range(3))))[:, ranks]
    logs = jnp.where(active, dist.Normal(centres[orders], 0.3).log_prob(x), 0).sum(1)
    allowed = (jnp.where(active, orders, -1) < active.sum()).all(1)
    return offset + jax.nn.logsumexp(logs, where=allowed) - jnp.log(allowed.sum())


@pytest.mark.usefixtures("unoptimised")
def test_a_plain_density_under_jit_and_vmap_counts_the_labellings_of_features_that_are_apart():
    """Without the J! labellings, the ELBO would be 0.6 lower."""
    model = jb.as_model(apart, dist.Normal(0, 4), count=dist.Binomial(3, 0.6), capacity=3)
    offsets = np.array([0.0, 7.0])
    fits = jax.jit(jax.vmap(lambda offset: anneal(model, offset)))(offsets)
    np.testing.assert_allclose(fits.elbos.max(1), offsets, atol=0.01)
    np.testing.assert_allclose(fits[1].counts(), stats.binom.pmf(range(4), 3, 0.6), atol=0.05)
    assert fits.converged.all()
    assert jax.jit(lambda fits: fits.converged)(fits).all()


@pytest.mark.usefixtures("unoptimised")
def test_a_search_too_short_for_its_features_warns_and_its_elbo_is_of_the_counts_it_reached():
    with pytest.warns(jb.FitWarning, match="used every slot"):
        short = anneal(w.sum_of_terms, 3.0, steps=7, restarts=4)
    assert short.samples["a"].shape == (4, 250, 8)
    reached = conjugate.one_block_joint(3.0)[:3].sum()
    assert short.elbos.max() == pytest.approx(np.log(reached), abs=0.005)


def multinomial():
    shares = numpyro.sample("shares", dist.Multinomial(5, jnp.ones(3) / 3))
    numpyro.sample("y", dist.Normal(shares[0]), obs=0.0)


def no_gradient():
    mean = numpyro.sample("mean", dist.Normal())
    halved = jax.lax.while_loop(lambda a: a > 1, lambda a: a / 2, mean)
    numpyro.sample("y", dist.Normal(halved), obs=0.0)


@pytest.mark.quick
@pytest.mark.parametrize(
    ("call", "message"),
    [
        (partial(jb.anneal, w.normal_mean, 1.0, restarts=0), "restarts"),
        (partial(jb.anneal, w.normal_mean, 1.0, steps=2), "steps"),
        (partial(jb.anneal, w.normal_mean, 1.0, draws=1.5), "draws"),
        (partial(jb.anneal, w.normal_mean, 1.0, seed=-1), "seed"),
        (partial(jb.anneal, multinomial), "multinomial 'shares'"),
        (partial(jb.anneal, lambda: numpyro.sample("a", dist.Normal())), "nothing to fit"),
        (partial(jb.anneal, no_gradient), "needs the gradient"),
        (partial(jb.structured_vi, w.optional_mean, 1.0, particles=1), "particles"),
        (partial(jb.structured_vi, w.normal_mean, 1.0), "needs a discrete site"),
        (
            partial(jax.jit(lambda y: jb.anneal(w.normal_mean, y, checkpoint="run")), 1.0),
            "saves nothing",
        ),
    ],
)
def test_what_cannot_be_fitted_is_refused(call, message):
    with pytest.raises(jb.InputError, match=message):
        call()


@pytest.mark.slow
def test_labelled_slots_meet_the_evidence_of_the_four_likeliest_subsets():
    x, y, _, evidence = conjugate.regression_case()
    subsets = np.array(list(itertools.product([0, 1], repeat=5)))
    logs = special.betaln(1 + subsets.sum(1), 10 - subsets.sum(1)) - special.betaln(1, 5)
    covariances = np.eye(25) + x * (subsets * np.arange(1, 6) ** 2 / 4)[:, None] @ x.T
    logs += [stats.multivariate_normal(cov=each).logpdf(y) for each in covariances]
    best = anneal(conjugate.regression, x, y).elbos.max()
    assert best == pytest.approx(special.logsumexp(np.sort(logs)[-4:]), abs=0.01)
    assert best < evidence


@pytest.mark.slow
def test_two_blocks_and_a_discrete_outer_site_meet_their_evidence():
    def model(y):
        shift = numpyro.sample("shift", dist.DiscreteUniform(0, 2))
        conjugate.two_blocks(y - 1.5 * shift)

    y = np.array([5.0, 3.2])
    joint = np.array([conjugate.two_blocks_joint(y - 1.5 * shift) for shift in range(3)]) / 3
    best = jb.anneal(model, y).elbos.max()
    assert np.log(np.sort(joint.ravel())[-2:].sum()) < best
    assert best < np.log(np.sort(joint.ravel())[-4:].sum()) + 0.01


@pytest.mark.slow
def test_the_search_grows_past_its_first_slots_and_its_checkpoint_holds_both_searches(tmp_path):
    def model(y):
        with jb.features("a", dist.Poisson(20.0), 200) as active:
            terms = numpyro.sample("term", dist.Normal(1, 0.02))
        numpyro.sample("y", dist.Normal(jb.total(active, terms), 0.1), obs=y)

    grown = anneal(model, 24.0, checkpoint=tmp_path)
    assert grown.counts()[24] > 0.99
    with watching() as started:
        np.testing.assert_array_equal(anneal(model, 24.0, checkpoint=tmp_path).elbos, grown.elbos)
    assert not started


@pytest.mark.slow
def test_the_pure_form_gives_what_the_runner_does():
    x, y = pulses.simulate(0)
    pure = jax.jit(lambda y: anneal(pulses.model, x, y))(y)
    assert pure.elbos.max() == pytest.approx(anneal(pulses.model, x, y).elbos.max(), abs=0.2)
    np.testing.assert_allclose(pure.catalogue(by="centre")["centre"][:4], pulses.TRUTH[:, 0], 0.03)


@pytest.mark.slow
def test_a_density_that_jumps_is_doubted():
    with pytest.warns(jb.FitWarning) as caught:
        anneal(voronoi.model, *voronoi.simulate()[:2], steps=40, restarts=4)
    assert any("likelihood jumps" in str(each.message) for each in caught)


@pytest.mark.slow
def test_factors_that_fit_badly_are_doubted():
    def staircase(x):
        return -20 * jnp.floor(jnp.abs(3 * x)) - x**2 / 2

    with pytest.warns(jb.FitWarning) as caught:
        anneal(jb.as_model(staircase, dist.Normal(0, 2)), steps=40)
    assert any("fit the posterior badly" in str(each.message) for each in caught)


@pytest.mark.slow
def test_a_bound_outside_the_support_is_an_error():
    def model():
        numpyro.factor("bound", jnp.where(abs(numpyro.sample("a", dist.Normal())) < 1, 0, -jnp.inf))

    with pytest.raises(jb.InputError, match="No restart reached a finite ELBO"):
        anneal(model)
