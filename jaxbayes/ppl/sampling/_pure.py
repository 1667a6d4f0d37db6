"""One round of fixed length as a pure function, for `sample` under `jit` and `vmap`."""

from dataclasses import replace
from functools import partial
from operator import itemgetter
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, ArrayLike

from jaxbayes._compat import is_traced
from jaxbayes.ppl._arguments import Data
from jaxbayes.ppl.fit._result import Result
from jaxbayes.ppl.sampling._collect import collect
from jaxbayes.ppl.sampling._model import Inputs, Kernel
from jaxbayes.ppl.sampling._samplers import Problem, warmup_of
from jaxbayes.ppl.sampling._settings import Settings
from jaxbayes.ppl.sampling._start_from import IMPOSSIBLE, Starts, with_starts
from jaxbayes.ppl.sampling._strategy import choose_sampler
from jaxbayes.ppl.sampling._survey import Prepared, Survey, prepare, survey
from jaxbayes.ppl.target._checks import Findings
from jaxbayes.runtime._sampler import Sampler
from jaxbayes.runtime.placement._devices import is_cpu, local_devices


def sample_purely(kernel: Kernel, data: Data, settings: Settings, starts: Starts | None) -> Result:
    """The draws are those that the runner gives, up to rounding.

    Traced data cannot be checked beforehand, so what would be an error becomes a flag.
    """
    kernel, findings = check_unless_traced(kernel, data)
    sampler, (lengths,) = choose_sampler(kernel, settings)
    rows = -(-settings.draws // sampler.subchains)

    @jax.jit
    def run(data: Data, seed: Array, starts: Starts | None) -> Result:
        found = survey(kernel, findings.probed_rounds, data, seed)
        inputs, flags = Inputs(data, found.plain_priors), failed_checks(found)
        if starts is not None:
            found, possible = with_starts(kernel.model, inputs, found, starts)
            flags[IMPOSSIBLE] = ~possible
        prepared = Prepared(kernel, inputs, found, findings)
        problem = Problem(prepared.inputs, warmup_of(lengths, 0))

        def run_chain(number: Array) -> Any:
            state = sampler.init(found.start(number), found.rung, found.draw_key)
            key = jax.random.fold_in(jax.random.key(seed), number)
            return draws_of_chain(sampler, problem, key, state, lengths.warmup, rows, lengths.thin)

        each = partial(lax.map, run_chain) if is_cpu(local_devices()) else jax.vmap(run_chain)
        record: dict[str, Any] = {
            "sweeps": lengths.warmup + rows * lengths.thin,
            "warmup": lengths.warmup,
        }
        record |= {"thin": lengths.thin, "rounds": 1, "seed": seed}
        states, draws = each(jnp.arange(settings.chains))
        each_state = (jax.tree.map(itemgetter(i), states) for i in range(settings.chains))
        record |= sampler.record(draws, each_state)
        result = collect(sampler, prepared, draws, settings.draws, record)
        return replace(result, flags=flags)

    return run(data, jnp.asarray(settings.seed, "uint32"), starts)


def check_unless_traced(kernel: Kernel, data: Data) -> tuple[Kernel, Findings]:
    """The kernel that suits the model, and what its checks found. Traced data allow no checks."""
    if is_traced(data) or kernel.model.program.closes_over_tracers:
        return kernel, Findings()
    prepared = prepare(kernel, data, 0)
    return prepared.kernel, prepared.findings


def draws_of_chain(
    sampler: Sampler, problem: Any, key: Array, state: Any, warmup: int, draws: int, thin: int
) -> Any:
    """The last state and the draws, with the keys of `runtime/_advance.py`.

    The step is compiled once, for warm-up and draws.
    """

    def take_step(index: Array, state: Any) -> Any:
        return sampler.step(problem, jax.random.fold_in(key, index), state)[0]

    def take_draw(state: Any, row: Array) -> tuple[Any, Any]:
        first = jnp.where(row > 0, warmup + row * thin, 0)
        state = lax.fori_loop(first, warmup + (row + 1) * thin, take_step, state)
        return state, sampler.observe(problem, state)

    return lax.scan(take_draw, state, jnp.arange(draws))


def failed_checks(found: Survey, function: str = "sample") -> dict[str, ArrayLike]:
    """Messages, and whether each holds."""
    cure = f"Call `{function}` on this data set alone, outside jit and vmap."
    probed = found.probed
    flags = {f"The density was 0 or NaN at every start. {cure}": ~probed["possible"].any()}
    for name, changes in probed["changes"].items():
        changed = jnp.array(list(changes.values())).any()
        flags[f"The density depends on idle slots of {name!r}. Mask them."] = changed
    for name, holds in probed["immobile"].items():
        flags[f"No one number of {name!r} can change by itself, so it never moved."] = holds
    for name, agrees in found.agrees.items():
        flags[f"The slots of {name!r} are not alike, so the draws are wrong. {cure}"] = ~agrees
    return flags
