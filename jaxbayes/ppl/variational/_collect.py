"""Makes a `Result` of the restarts' outcomes, whether they are on the host or traced."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, Int

from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.sampling._survey import Prepared
from jaxbayes.ppl.target._checks import immobile_warning
from jaxbayes.ppl.variational._method import Method, Outcome, Problem, Score

# A restart leads if its ELBO is within this of the best, plus an allowance for Monte Carlo error.
MARGIN, _LARGEST_ALLOWANCE = 1.0, 2.0
_LARGEST_MISFIT = 2.0

FAILED = (
    "No restart reached a finite ELBO. A Gaussian factor reaches every value that a site's support "
    "allows, so the density may not be 0 or NaN anywhere within it. Put any bound into the "
    "support, or use `sample`."
)
JUMPS = (
    "The likelihood jumps with a continuous site, as it does with a step's place or under "
    "jb.nearest, and a gradient cannot fit that site. Use `sample`, or smooth the jump."
)
ALONE = (
    "Only one restart came near the best ELBO, so a better optimum may have been missed. Raise "
    "`restarts` or `steps`."
)
MISFIT = (
    "The Gaussian factors fit the posterior badly, so the ELBO may favour the wrong model. The "
    "usual causes are a density that is not smooth, and strong dependence between many sites. Use "
    "`sample`, or raise `steps`."
)
FULL = "The search used every slot that its length allows, so a count may be low. Raise `steps`."


def collect(
    method: Method, problem: Problem, prepared: Prepared, outcome: Outcome, jumps: Any
) -> Result:
    """With the reasons for doubt as flags."""
    score, arrays = outcome.score, _namespace(outcome.log_likelihood)
    leads, sources, best = leading(score), sources_of(score), _ranked(score)[0]
    values = {name: a[sources] for name, a in outcome.values.items()}
    flags = {
        FAILED: ~leads.any(),
        JUMPS: jumps,
        ALONE: leads.sum() == 1,
        MISFIT: score.misfit[best] > _LARGEST_MISFIT,
        FULL: _fills_its_slots(method, values) | (~leads.any() & bool(_narrowed_blocks(method))),
    }
    record = {"method": method.name, "steps": problem.steps, "seed": problem.seed}
    record |= {"elbos": score.elbo, "elbo_errors": score.error, "sources": sources}
    immobile = prepared.findings.immobile
    return Result(
        values,
        outcome.log_likelihood[sources],
        arrays.zeros(outcome.log_likelihood.shape, bool),
        prepared.survey.blocks,
        tuple(site.name for site in prepared.kernel.model.layout.outer.sites),
        warnings=[immobile_warning(immobile)] if immobile else [],
        record=record | {"elbo": score.elbo[best], "leading_restarts": leads.sum()},
        flags=flags,
        labelled=prepared.survey.labelled,
    )


def leading(score: Score) -> Bool[Array, " restarts"]:
    """The restarts whose ELBOs are near the best."""
    arrays = _namespace(score.elbo)
    finite = arrays.isfinite(score.elbo)
    elbos = arrays.where(finite, score.elbo, -np.inf)
    allowance = 2 * arrays.hypot(score.error, score.error[elbos.argmax()])
    return finite & (elbos >= elbos.max() - MARGIN - allowance.clip(max=_LARGEST_ALLOWANCE))


def sources_of(score: Score) -> Int[Array, " restarts"]:
    """Whose draws each restart gives. One that does not lead takes those of one that does.

    Its own optimum has next to no posterior mass, and would spoil any average over the chains.
    """
    arrays, leads = _namespace(score.elbo), leading(score)
    ranked = _ranked(score._replace(elbo=arrays.where(leads, score.elbo, -np.inf)))
    turns = (arrays.cumsum(~leads) - 1) % leads.sum().clip(1)
    return arrays.where(leads, arrays.arange(len(leads)), ranked[turns])


def _ranked(score: Score) -> Int[Array, " restarts"]:
    """From the best. NaN is sorted last."""
    return _namespace(score.elbo).argsort(-score.elbo, stable=True)


def _narrowed_blocks(method: Method) -> list[str]:
    blocks = method.kernel.model.layout.blocks
    return [n for n in method.kernel.separable if blocks[n].capacity > (method.slots or np.inf)]


def _fills_its_slots(method: Method, values: dict[str, Any]) -> Any:
    filled = [(values[name].sum(-1) == method.slots).mean() for name in _narrowed_blocks(method)]
    return np.False_ | (sum(filled) > 0.01)


def _namespace(array: Any) -> Any:
    """NumPy on the host, where JAX would compile each operation."""
    return np if isinstance(array, np.ndarray) else jax.numpy
