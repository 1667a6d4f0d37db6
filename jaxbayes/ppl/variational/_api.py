"""`anneal` and `structured_vi`: check the arguments, run the restarts and report the warnings."""

from collections.abc import Callable, Mapping
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpyro import distributions as dist

from jaxbayes._errors import InputError, warn
from jaxbayes._limits import check_count
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import check_memory
from jaxbayes.ppl._arguments import Data, numbers_in
from jaxbayes.ppl._devices import check_processes_agree, runs_a_model
from jaxbayes.ppl._keywords import refuse_checkpoint
from jaxbayes.ppl._options import read_birth
from jaxbayes.ppl.fit._fit import ModelFit
from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.sampling._api import is_transformed
from jaxbayes.ppl.sampling._fingerprint import check_same_model
from jaxbayes.ppl.sampling._model import Inputs, Kernel, read_model
from jaxbayes.ppl.sampling._pure import check_unless_traced, failed_checks
from jaxbayes.ppl.sampling._settings import read_seed
from jaxbayes.ppl.sampling._survey import Prepared, first_kernel, prepare, survey
from jaxbayes.ppl.variational._collect import ALONE, FAILED, FULL, JUMPS, collect
from jaxbayes.ppl.variational._method import Method, Problem
from jaxbayes.ppl.variational._run import loop_restarts, run_restarts
from jaxbayes.ppl.variational.annealing._search import Annealing
from jaxbayes.ppl.variational.structured._inference import Structured
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime._plans import Plan, run_plan

ANNEAL_STEPS, STRUCTURED_STEPS = 40, 60
# A feature takes a birth, and as a rule one or two other moves before the next is found.
_STEPS_PER_FEATURE, _FEWEST_STEPS = 2.5, 5
_LONGER, _MOST_LONGER = 4, 16


class Request(NamedTuple):
    """A call's options.

    Attributes:
        method: `(kernel, labelled blocks, steps) -> ` the method.
        may_lengthen: The caller left `steps` open.
    """

    name: str
    method: Callable[[Kernel, tuple[str, ...], int], Method]
    restarts: int
    seed: Any
    steps: int
    may_lengthen: bool
    draws: int


@runs_a_model("Lower `restarts`, `draws` or the capacity of a block, or give fewer data.")
def anneal(
    model: Callable[..., Any],
    /,
    *args: Any,
    restarts: int = 16,
    seed: Any = 0,
    steps: int | None = None,
    draws: int = 250,
    birth: Mapping[str, dist.Distribution] | None = None,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> ModelFit:
    """Approximate the posterior of a model with blocks, by annealed variational inference.

    Each active feature has a Gaussian factor, and so have the outer sites. Simulated annealing
    proposes births, deaths and replacements, optimises the factors, and judges by the ELBO.

    Args:
        model: A NumPyro model, called with `args` and `kwargs` as by `sample`. Its density must be
            smooth in the continuous sites.
        restarts: Independent searches. They are the fit's chains, and `fit.elbos` scores them.
        seed: The same seed, model, data and installation give the same fit.
        steps: Proposals in each search. None is 40, and more if a block needs over 16 features or
            if only one restart finds the best optimum. Under `jit` and `vmap` it is 40.
        draws: Of each restart.
        birth: Distributions that propose these sites of a new feature, in place of their priors.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
        progress: Show a progress bar on standard error. None shows it on a terminal.

    Raises:
        InputError: The model or an argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: The fit is doubtful, and `converged` is false.
    """

    def method(kernel: Kernel, labelled: tuple[str, ...], steps: int) -> Method:
        largest = max((kernel.model.layout.blocks[n].capacity for n in kernel.separable), default=1)
        return Annealing(
            kernel, labelled, int(draws), min(int(steps / _STEPS_PER_FEATURE), largest)
        )

    request = _read_request("anneal", method, restarts, seed, steps, ANNEAL_STEPS, draws)
    return _fit(request, model, args, kwargs, read_birth(birth), {}, checkpoint, progress)


@runs_a_model("Lower `restarts`, `particles` or `draws`, or give fewer data.")
def structured_vi(
    model: Callable[..., Any],
    /,
    *args: Any,
    restarts: int = 8,
    seed: Any = 0,
    particles: int = 16,
    steps: int | None = None,
    draws: int = 500,
    checkpoint: PathLike | None = None,
    progress: bool | None = None,
    **kwargs: Any,
) -> ModelFit:
    """Approximate the posterior of a model with discrete sites, by SMC inside structured VI.

    The continuous sites have Gaussian factors. The discrete sites and the blocks' booleans have
    one joint factor, which is held as particles.

    Args:
        model: A NumPyro model, called with `args` and `kwargs` as by `sample`. Its density must be
            smooth in the continuous sites.
        restarts: Independent runs. They are the fit's chains, and `fit.elbos` scores them.
        seed: The same seed, model, data and installation give the same fit.
        particles: Of each restart.
        steps: Each moves the particles and then the factors. None is 60, and 240 if only one
            restart finds the best optimum. Under `jit` and `vmap` it is 60.
        draws: Of each restart.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
        progress: Show a progress bar on standard error. None shows it on a terminal.

    Raises:
        InputError: The model or an argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: The fit is doubtful, and `converged` is false.
    """
    check_count("particles", particles, 2)

    def method(kernel: Kernel, labelled: tuple[str, ...], steps: int) -> Method:
        return Structured(kernel, labelled, int(draws), int(particles))

    request = _read_request("structured_vi", method, restarts, seed, steps, STRUCTURED_STEPS, draws)
    options = {"particles": int(particles)}
    return _fit(request, model, args, kwargs, {}, options, checkpoint, progress)


def _read_request(
    name: str, method: Any, restarts: int, seed: Any, steps: int | None, usual: int, draws: int
) -> Request:
    check_not_forked()
    check_count("restarts", restarts, 1)
    check_count("steps", length := usual if steps is None else steps, _FEWEST_STEPS)
    check_count("draws", draws, 1)
    counts = int(restarts), read_seed(seed), int(length), steps is None, int(draws)
    return Request(name, method, *counts)


def _fit(
    request: Request,
    model: Callable[..., Any],
    args: tuple,
    kwargs: dict[str, Any],
    birth: Mapping[str, dist.Distribution],
    options: dict[str, Any],
    checkpoint: PathLike | None,
    progress: bool | None,
) -> ModelFit:
    read, data = read_model(model, args, kwargs, birth)
    kernel = first_kernel(read, data, "walk")
    request.method(kernel, (), request.steps).check(data)
    if is_transformed(read, data, request.seed):
        refuse_checkpoint(request.name, checkpoint)
        return ModelFit(_fit_purely(request, kernel, data), model)
    size = request.restarts * request.draws * sum(a.nbytes for a in read.layout.blank.values())
    check_memory(size, "Keeping the draws", "Lower `draws` or `restarts`.")
    # Each has at least a weight, a key and a value.
    particles = request.restarts * options.get("particles", 0)
    check_memory(16 * particles, "Keeping the particles", "Lower `particles` or `restarts`.")
    options |= {"restarts": request.restarts, "seed": request.seed, "draws": request.draws}
    options |= {"steps": None if request.may_lengthen else request.steps}
    with fitting(request.name, numbers_in(args, kwargs), options, checkpoint):
        check_processes_agree(read.program, read.sites)
        check_same_model(read, Inputs(data, {}))
        result = run_plan(_search(request, prepare(kernel, data, request.seed), progress))
    if result.flags[FAILED]:
        raise InputError(FAILED + f" {FULL}" * bool(result.flags[FULL]))
    fit = ModelFit(result, model)
    for warning in fit._verdict[1]:
        warn(warning)
    return fit


def _search(request: Request, prepared: Prepared, progress: bool | None) -> Plan[Result]:
    """Begin again with more steps: once if the best restart is alone, and twice for more slots."""
    found, steps = prepared.survey, request.steps
    labelled = tuple(name for name, holds in found.labelled.items() if holds)
    method = request.method(prepared.kernel, labelled, steps)
    while True:
        problem = Problem(prepared.inputs, found.labelled, np.int32(steps), np.uint32(request.seed))
        starts = found.probed["positions"]
        ends = yield from run_restarts(method, problem, starts, request.restarts, progress)
        result = collect(method, problem, prepared, *ends)
        alone = result.flags[ALONE] and request.restarts > 1 and steps == request.steps
        full = result.flags[FULL] and steps < _MOST_LONGER * request.steps
        if not (request.may_lengthen and (alone or full)) or result.flags[JUMPS]:
            return result
        steps *= _LONGER
        if full:
            method = request.method(prepared.kernel, labelled, steps)


def _fit_purely(request: Request, kernel: Kernel, data: Data) -> Result:
    """Traced data cannot be checked beforehand, so what would be an error becomes a flag."""
    kernel, findings = check_unless_traced(kernel, data)
    method = request.method(kernel, (), request.steps)

    @jax.jit
    def run(data: Data, seed: Array) -> Result:
        found = survey(kernel, findings.probed_rounds, data, seed)
        prepared = Prepared(kernel, Inputs(data, found.plain_priors), found, findings)
        problem = Problem(prepared.inputs, found.labelled, request.steps, seed)
        ends = loop_restarts(method, problem, found.probed["positions"], request.restarts)
        result = collect(method, problem, prepared, *ends)
        return replace(result, flags={**result.flags, **failed_checks(found, request.name)})

    return run(data, jnp.asarray(request.seed, "uint32"))
