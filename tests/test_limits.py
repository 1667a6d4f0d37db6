"""An absurd size is refused before any work, in every call that takes one."""

from functools import partial

import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist

import jaxbayes as jb
from jaxbayes import infer
from jaxbayes.io import _memory

pytestmark = pytest.mark.quick
X, Y = np.random.default_rng(0).normal(size=(2, 40))


def model():
    numpyro.sample("a", dist.Normal())


def block(capacity):
    with jb.features("f", dist.Poisson(1.0), capacity):
        model()


CALLS = {
    "chains restarts warmup draws thin": [
        partial(jb.fit_curve, X, Y),
        partial(jb.fit_curves, X, [Y]),
    ],
    "chains restarts sweeps": [partial(jb.deconvolve, Y), partial(jb.deconvolve_many, [Y])],
    "chains particles sweeps": [
        partial(jb.select_variables, X, Y),
        partial(jb.select_variables_many, X, [Y]),
        partial(jb.select_from_summaries, [1.0], [[1.0]], 50),
    ],
    "chains warmup draws thin temperatures": [partial(jb.sample, model)],
    "restarts steps draws": [partial(jb.anneal, model), partial(jb.structured_vi, model)],
    "restarts steps": [partial(jb.svi, model, model)],
    "particles": [
        partial(jb.smc, model),
        partial(jb.structured_vi, model),
        partial(jb.compare, {"a": model, "b": model}),
        jb.families.selection.__class__,
    ],
    "sweeps": [partial(jb.RJMCMC, model)],
    "capacity": [
        block,
        partial(jb.mixture_of_experts, "m", X[:, None]),
        jb.families.curve.__class__,
    ],
    "max_components": [partial(jb.normal_mixture, "m")],
    "size": [partial(jb.spike_and_slab, "b")],
    "moves": [
        partial(infer.reversible_jump, model, model),
        partial(infer.simulated_annealing, model, model),
    ],
    "max_count": [partial(infer.segmentation, model, X)],
}


@pytest.mark.parametrize("options", CALLS)
def test_an_absurd_size_is_refused_with_the_reason(options):
    for name in options.split():
        for size in 10**6 if name in ("chains", "restarts", "capacity") else 10**9, 10**30:
            for call in CALLS[options]:
                with pytest.raises(jb.InputError, match=f"^{name} must be .*would take too long"):
                    call(**{name: size})


@pytest.mark.parametrize("fit", [partial(jb.fit_curve, X, Y), partial(jb.sample, model)])
def test_a_chain_that_is_absurd_only_as_a_whole_is_refused(fit):
    with pytest.raises(jb.InputError, match="draws x thin"):
        fit(draws=1000, thin=10**6)


def test_particles_that_memory_cannot_hold_are_refused(monkeypatch):
    monkeypatch.setattr(_memory, "total_memory", lambda: 1e7)
    with pytest.raises(jb.InputError, match="Lower `particles`"):
        jb.smc(model, particles=10**7)
