"""`smc`: tempered sequential Monte Carlo from the prior of a NumPyro model to its posterior."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, check_integer, check_seed, in_brief, warn
from jaxbayes.ppl._devices import Devices, on_local_devices, runs_a_model
from jaxbayes.ppl._summary import Blocks, blocks_of, capacity_warnings
from jaxbayes.ppl.moves._births import MEMORY
from jaxbayes.ppl.particles._agreement import Agreement, agreement
from jaxbayes.ppl.particles._islands import ISLANDS
from jaxbayes.ppl.particles._stages import MOST_STAGES, anneal
from jaxbayes.ppl.target._checks import check_model
from jaxbayes.ppl.target._read import read_target
from jaxbayes.runtime._diagnostics import MIN_ESS
from jaxbayes.runtime._forks import check_not_forked

_DEPTH, _STUCK = 3, 0.9
_MOST_EVIDENCE_ERROR, _MOST_UNSEEN_SHARE = 0.5, 0.2


@jax.tree_util.register_dataclass
@dataclass(frozen=True)
class SMCResult:
    """`samples` have equal weights. `converged` is false if there is a reason to doubt them.

    `log_evidence_error` is a standard error, from the spread of independent populations.
    """

    samples: dict[str, Any]
    log_evidence: Any
    converged: Any
    _blocks: Blocks = field(repr=False)
    log_evidence_error: Any = np.nan
    _ess: dict[str, Any] | None = field(default=None, repr=False)


@runs_a_model("Lower `particles` or the capacity of a block, or give fewer data.")
def smc(
    model: Callable[..., Any],
    /,
    *args: Any,
    particles: int = 1000,
    seed: int = 0,
    max_sweeps: int = 20,
    **kwargs: Any,
) -> SMCResult:
    """Sample a NumPyro model, with or without blocks of `features`, and estimate its evidence.

    It can be jitted and vmapped, though it then cannot warn: look at `converged`.

    Args:
        model: Its priors must be proper. Other arguments are passed on to it.
        particles: The error of `log_evidence` falls as the root of their number.
        seed: On a CPU, the same seed, data and installation give the same result.
        max_sweeps: At each temperature the particles move until they forget their parents, or for
            this many passes over the sites.
    """
    check_integer("particles", particles, MEMORY)
    check_integer("max_sweeps", max_sweeps, 1)
    check_seed(seed)
    check_not_forked()
    target = read_target(model, args, kwargs)
    if improper := [name for name, site in target.sites.items() if not site.has_sample]:
        raise InputError(
            f"smc starts from the prior, but that of {in_brief(improper)} is improper or has no "
            "`sample` method. Give it a prior that can be sampled, or use RJMCMC."
        )
    findings = check_model(target, {}, needs_gradient=target.differentiable)
    depth = _DEPTH * (target.differentiable and not findings.nan_gradient)
    size = particles + -particles % ISLANDS

    def run(
        key: Array, devices: Devices
    ) -> tuple[dict[str, Array], Blocks, Agreement, Array, Array]:
        last, strata = anneal(target, depth, devices, size, max_sweeps, key)
        kept = np.linspace(0, size - 1, particles).round().astype(int)
        keys = jax.random.split(jax.random.fold_in(key, MOST_STAGES + 1), particles)
        positions = jax.tree.map(lambda a: a[kept], last.moved.particles.position)
        samples = jax.vmap(target.values)(jax.vmap(target.complete)(keys, positions))
        agreed = agreement(target, strata, last.reweighted)
        return samples, blocks_of(target), agreed, last.power, last.memory

    samples, blocks, agreed, power, memory = on_local_devices(run, jax.random.key(seed))
    evidence, error = agreed.log_evidence, agreed.log_evidence_error
    disagree = _disagreements(agreed, particles)
    warnings = {
        f"The likelihood was not fully in after {MOST_STAGES} stages.": power < 1,
        "The particles hardly moved at the last stage. Raise `max_sweeps` or `particles`.": (
            memory > _STUCK
        ),
        **capacity_warnings(blocks, samples),
    }
    doubts = jnp.array([*warnings.values(), *disagree.values()])
    converged = jnp.isfinite(evidence) & ~doubts.any()
    if is_traced(evidence):
        return SMCResult(samples, evidence, converged, blocks, error, agreed.ess)
    if not np.isfinite(evidence):
        raise InputError("The likelihood is 0 or infinite at the particles. Check the model.")
    for warning in filter(warnings.__getitem__, warnings):
        warn(warning)
    if subjects := [subject for subject, holds in disagree.items() if holds]:
        warn(
            f"Independent populations disagree on {', '.join(subjects[:4])}, so a mode may have "
            f"been missed. The log evidence has a standard error of {error:.2g}. Raise `particles` "
            "or `max_sweeps`."
        )
    samples, ess = jax.device_get((samples, agreed.ess))
    return SMCResult(samples, float(evidence), bool(converged), blocks, float(error), ess)


def _disagreements(agreed: Agreement, particles: int) -> dict[str, Array]:
    """What the islands may disagree on, and whether they do."""
    least = min(MIN_ESS, particles / 10)
    return {
        "the evidence": agreed.log_evidence_error > _MOST_EVIDENCE_ERROR,
        "the probabilities of a discrete site's values": agreed.unseen_share > _MOST_UNSEEN_SHARE,
        **{repr(name): ess < least for name, ess in agreed.ess.items()},
    }
