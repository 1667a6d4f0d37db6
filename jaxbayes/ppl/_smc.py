"""`smc`: tempered sequential Monte Carlo from the prior of a NumPyro model to its posterior."""

from collections import OrderedDict
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from functools import lru_cache, partial
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from jaxbayes._compat import compile_for_one_use, is_traced
from jaxbayes._errors import InputError, check_integer, check_seed, in_brief, warn
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import check_memory
from jaxbayes.ppl._arguments import numbers_in
from jaxbayes.ppl._devices import check_processes_agree, in_users_program, runs_a_model
from jaxbayes.ppl._keywords import NOT_GIVEN, claim_checkpoint, refuse_checkpoint
from jaxbayes.ppl._summary import Blocks, blocks_of, capacity_warnings
from jaxbayes.ppl.moves._births import MEMORY
from jaxbayes.ppl.particles._agreement import Agreement, agreement
from jaxbayes.ppl.particles._annealer import Annealer, loop_stages, run_stages
from jaxbayes.ppl.particles._stages import MOST_STAGES, Stage
from jaxbayes.ppl.sampling._fingerprint import check_same_model
from jaxbayes.ppl.sampling._model import Inputs, Kernel, read_model
from jaxbayes.ppl.target._checks import check_model
from jaxbayes.ppl.target._density import Target
from jaxbayes.ppl.target._read import read_target
from jaxbayes.runtime._diagnostics import MIN_ESS
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime._plans import run_plan
from jaxbayes.runtime.placement._compile import abstract
from jaxbayes.runtime.placement._devices import local_devices
from jaxbayes.runtime.placement._workers import interruptibly

_STUCK, _KEPT_PROGRAMS = 0.9, 8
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


class Settings(NamedTuple):
    """The options, as a checkpoint records them."""

    particles: int
    seed: int
    max_sweeps: int


class Doubts(NamedTuple):
    """Whether each warning holds, and each subject is disagreed on. JAX would sort plain dicts."""

    warnings: OrderedDict[str, Array]
    disagreements: OrderedDict[str, Array]


@runs_a_model("Lower `particles` or the capacity of a block, or give fewer data.")
def smc(
    model: Callable[..., Any],
    /,
    *args: Any,
    particles: int = 1000,
    seed: int = 0,
    max_sweeps: int = 20,
    checkpoint: PathLike | None = NOT_GIVEN,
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
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes. A
            model that can take a keyword of this name is given it instead.
    """
    settings = read_settings(particles, seed, max_sweeps)
    checkpoint, kwargs = claim_checkpoint(model, checkpoint, kwargs)
    result, warnings = run_smc(model, read_proper_target(model, args, kwargs), settings, checkpoint)
    for warning in warnings:
        warn(warning)
    return result


def read_settings(particles: int, seed: int, max_sweeps: int) -> Settings:
    """Bad ones are refused."""
    check_count("particles", particles, MEMORY)
    check_integer("max_sweeps", max_sweeps, 1)
    check_seed(seed)
    check_not_forked()
    return Settings(int(particles), int(seed), int(max_sweeps))


def read_proper_target(model: Callable[..., Any], args: tuple, kwargs: dict[str, Any]) -> Target:
    """It is refused unless every prior can be sampled."""
    target = read_target(model, args, kwargs)
    if improper := [name for name, site in target.sites.items() if not site.has_sample]:
        raise InputError(
            f"smc starts from the prior, but that of {in_brief(improper)} is improper or has no "
            "`sample` method. Give it a prior that can be sampled, or use RJMCMC."
        )
    return target


def run_smc(
    model: Callable[..., Any], target: Target, settings: Settings, checkpoint: PathLike | None
) -> tuple[SMCResult, list[str]]:
    """The result, and the reasons to doubt it. A traced result has none but its `converged`."""
    findings = check_model(target, {}, needs_gradient=target.differentiable)
    others = "nuts" if target.differentiable and not findings.nan_gradient else "walk"
    read, data = read_model(model, target.args, target.kwargs, {})
    # A stage holds the particles, their proposals, and a weight and a key for each.
    particle_bytes = 2 * sum(a.nbytes for a in read.layout.blank.values()) + 16
    check_memory(settings.particles * particle_bytes, "Keeping the particles", "Lower `particles`.")
    kernel, inputs = Kernel(read, others, target.separable), Inputs(data, target.plain_priors)
    annealer, seed = Annealer(kernel, settings.particles, settings.max_sweeps), settings.seed
    # The stages take their keys from chain 0.
    first_key, last_key = jax.random.split(jax.random.fold_in(jax.random.key(seed), 1))

    def purely(inputs: Inputs) -> tuple[SMCResult, Doubts]:
        last = loop_stages(annealer, inputs, annealer.start(inputs, first_key), seed)
        return _finish(annealer, inputs, last_key, last)

    if in_users_program(read.program, data):
        refuse_checkpoint("smc", checkpoint)
        result, doubts = jax.jit(purely)(inputs)
        return (result, []) if is_traced(result.log_evidence) else _on_host(result, doubts)
    with fitting("smc", numbers_in(target.args, target.kwargs), settings._asdict(), checkpoint):
        check_processes_agree(read.program)
        check_same_model(read, inputs)
        first = _call_once(Annealer.start, annealer, inputs, first_key)
        last = run_plan(run_stages(annealer, inputs, first, seed))
        return _on_host(*_call_once(_finish, annealer, inputs, last_key, last))


def _call_once(function: Callable[..., Any], annealer: Annealer, *arguments: Any) -> Any:
    """Unoptimised, since it costs little beside the stages. Other data compile it no more."""
    device = jax.sharding.make_single_device_sharding(local_devices()[0])
    program = _program(function, annealer, *abstract(arguments, device))
    return interruptibly(partial(jax.device_get, program(*jax.device_put(arguments, device))))


@lru_cache(maxsize=_KEPT_PROGRAMS)
def _program(
    function: Callable[..., Any], annealer: Annealer, structure: Any, shapes: tuple
) -> jax.stages.Compiled:
    lowered = jax.jit(partial(function, annealer)).lower(*structure.unflatten(shapes))
    return interruptibly(partial(compile_for_one_use, lowered))


def _finish(
    annealer: Annealer, inputs: Inputs, key: Array, last: Stage
) -> tuple[SMCResult, Doubts]:
    target, particles = annealer.kernel.target(inputs), annealer.particles
    kept = np.linspace(0, len(last.moved.log_weights) - 1, particles).round().astype(int)
    positions = jax.tree.map(lambda a: a[kept], last.moved.particles.position)
    positions = jax.vmap(target.complete)(jax.random.split(key, particles), positions)
    samples, blocks = jax.vmap(target.values)(positions), blocks_of(target)
    agreed = agreement(target, last.strata, last.reweighted)
    warnings = {
        f"The likelihood was not fully in after {MOST_STAGES} stages.": last.power < 1,
        "The particles hardly moved at the last stage. Raise `max_sweeps` or `particles`.": (
            last.memory > _STUCK
        ),
        **capacity_warnings(blocks, samples),
    }
    doubts = Doubts(OrderedDict(warnings), OrderedDict(_disagreements(agreed, particles)))
    evidence, error = agreed.log_evidence, agreed.log_evidence_error
    converged = jnp.isfinite(evidence) & ~jnp.array(jax.tree.leaves(doubts)).any()
    return SMCResult(samples, evidence, converged, blocks, error, agreed.ess), doubts


def _on_host(found: SMCResult, doubts: Doubts) -> tuple[SMCResult, list[str]]:
    found, doubts = jax.device_get((found, doubts))
    if not np.isfinite(found.log_evidence):
        raise InputError("The likelihood is 0 or infinite at the particles. Check the model.")
    warnings = [warning for warning, holds in doubts.warnings.items() if holds]
    evidence, error = float(found.log_evidence), float(found.log_evidence_error)
    if subjects := [subject for subject, holds in doubts.disagreements.items() if holds]:
        warnings.append(
            f"Independent populations disagree on {', '.join(subjects[:4])}, so a mode may have "
            f"been missed. The log evidence has a standard error of {error:.2g}. Raise `particles` "
            "or `max_sweeps`."
        )
    plain = replace(found, log_evidence=evidence, log_evidence_error=error, converged=not warnings)
    return plain, warnings


def _disagreements(agreed: Agreement, particles: int) -> dict[str, Array]:
    """What the islands may disagree on, and whether they do."""
    least = min(MIN_ESS, particles / 10)
    return {
        "the evidence": agreed.log_evidence_error > _MOST_EVIDENCE_ERROR,
        "the probabilities of a discrete site's values": agreed.unseen_share > _MOST_UNSEEN_SHARE,
        **{repr(name): ess < least for name, ess in agreed.ess.items()},
    }
