"""`sample`: checks the arguments, runs the plan and reports its warnings."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict, replace
from typing import Any

import jax
from numpyro import distributions as dist

from jaxbayes._compat import is_traced
from jaxbayes._errors import InputError, warn
from jaxbayes.io._archive import PathLike
from jaxbayes.io._memory import check_memory
from jaxbayes.ppl._arguments import Data, numbers_in
from jaxbayes.ppl._devices import check_processes_agree, runs_a_model
from jaxbayes.ppl._keywords import NOT_GIVEN
from jaxbayes.ppl._options import read_birth
from jaxbayes.ppl.fit._fit import ModelFit
from jaxbayes.ppl.moves._custom import Move, read_moves
from jaxbayes.ppl.sampling._fingerprint import check_same_model
from jaxbayes.ppl.sampling._model import Inputs, Model, read_model
from jaxbayes.ppl.sampling._pure import sample_purely
from jaxbayes.ppl.sampling._rounds import run_rounds
from jaxbayes.ppl.sampling._settings import DRAWS, read_settings
from jaxbayes.ppl.sampling._start_from import claim_start, prepare_starts, read_starts
from jaxbayes.ppl.sampling._strategy import choose_sampler
from jaxbayes.ppl.sampling._survey import first_kernel, prepare
from jaxbayes.runtime._fitting import fitting
from jaxbayes.runtime._forks import check_not_forked
from jaxbayes.runtime._plans import run_plan


@runs_a_model("Lower `chains` or the capacity of a block, or give fewer data.")
def sample(
    model: Callable[..., Any],
    /,
    *args: Any,
    chains: int = 4,
    seed: Any = 0,
    checkpoint: PathLike | None = None,
    strategy: str = "auto",
    draws: int | None = None,
    warmup: int | None = None,
    thin: int | None = None,
    temperatures: int = 1,
    others: str = "auto",
    birth: Mapping[str, dist.Distribution] | None = None,
    moves: Sequence[Move] = (),
    start: ModelFit | None = NOT_GIVEN,
    progress: bool | None = None,
    **kwargs: Any,
) -> ModelFit:
    """Sample the posterior of a NumPyro model, which may hold blocks of `features`.

    Args:
        model: It is called with `args` and `kwargs`. Arrays, columns, lists of numbers and floats
            among them are data, and other data of the same shapes compile nothing.
        chains: Independent chains.
        seed: The same seed, model, data and installation give the same fit.
        checkpoint: A folder in which the run is saved as it goes, and from which it resumes.
            Raise `draws` to extend it.
        strategy: "deep" runs a few long chains, which suits a CPU. "wide" splits each into many
            short ones, which suits a GPU. The posterior is the same. "auto" goes by the device.
        draws: Draws kept from each chain. None keeps 1,000, or more if that is cheap and makes the
            probabilities of the counts more precise.
        warmup: Sweeps discarded at the start of each chain. None leaves it to the strategy.
        thin: Sweeps between draws. None runs ever longer rounds until the chains converge. With a
            number there is one round, and the call can be put under `jit` and `vmap`.
        temperatures: More than one turns on parallel tempering, for a posterior with several modes.
            The ladder tunes itself, and the fit gains the log evidence.
        others: How continuous sites outside the blocks move: by "nuts" or a random "walk". "auto"
            walks if they hold at most three numbers, or if the model has no usable gradient.
        birth: Distributions that propose these sites of a new feature, in place of their priors.
        moves: Metropolis-Hastings proposals of your own, each of which is tried once a sweep.
        start: A fit of the same model, as from `anneal`, at whose draws the chains start. The
            warm-up then does not anneal. Anything but a fit goes to the model as its own keyword.
        progress: Show progress bars on standard error. None shows them on a terminal.

    Raises:
        InputError: The model or an argument cannot be used. It is a `ValueError`.

    Warns:
        FitWarning: The fit is doubtful, and `converged` is false.
    """
    check_not_forked()
    least = DRAWS if draws is None else draws
    counts = {"chains": chains, "draws": least, "warmup": warmup, "thin": thin}
    settings = read_settings(seed, strategy, others, temperatures=temperatures, **counts)
    start, kwargs = claim_start(model, start, kwargs)
    read, data = read_model(model, args, kwargs, read_birth(birth), read_moves(moves))
    starts = None if start is None else read_starts(start, read, data)
    settings = replace(settings, anneals=start is None or temperatures > 1)
    kernel = first_kernel(read, data, others)
    if is_transformed(read, data, seed) or is_traced(starts):
        if thin is None or checkpoint is not None:
            raise InputError(
                "Under jit or vmap, `sample` runs one round of fixed length and saves nothing. "
                "Give `thin`, such as thin=1, and no `checkpoint`."
            )
        return ModelFit(sample_purely(kernel, data, settings, starts), model)
    position_bytes = sum(a.nbytes for a in read.layout.blank.values())
    check_memory(
        settings.chains * settings.draws * position_bytes,
        "Keeping the draws",
        "Lower `draws` or `chains`.",
    )
    options = asdict(settings) | {"moves": len(moves)}
    given = [*numbers_in(args, kwargs), *(starts or {}).values()]
    with fitting("sample", given, options, checkpoint, "draws", {"anneals": True}):
        check_processes_agree(read.program, read.sites)
        check_same_model(read, Inputs(data, {}))
        prepared = prepare(kernel, data, settings.seed)
        if starts is not None:
            prepared = prepare_starts(prepared, starts)
        sampler, rounds = choose_sampler(prepared.kernel, settings)
        result = run_plan(run_rounds(sampler, rounds, prepared, settings, progress, draws is None))
    fit = ModelFit(result, model)
    for warning in fit._verdict[1]:
        warn(warning)
    return fit


def is_transformed(model: Model, data: Data, seed: Any) -> bool:
    """Whether this call is inside a `jit`, or has inputs that a `vmap` maps over."""
    return model.program.closes_over_tracers or is_traced((data, seed, jax.device_put(0)))
