"""Lifts the fixed part of a user's model out of a loop of Metropolis steps."""

from collections.abc import Callable

import jax
from jax.extend.core import Jaxpr, Var
from jaxtyping import Array


def hoisted(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """The same function, with the work that does not depend on its argument done once, now.

    XLA would repeat that work in every turn of a loop.
    """
    closed = jax.make_jaxpr(function)(example)
    program, varying = closed.jaxpr, set(closed.jaxpr.invars)
    early, late = [], []
    for step in program.eqns:
        if step.effects or varying.intersection(_variables(step.invars)):
            late.append(step)
            varying.update(step.outvars)
        else:
            early.append(step)
    read = [*(each for step in late for each in step.invars), *program.outvars]
    kept = list(dict.fromkeys(each for each in _variables(read) if each not in varying))

    def evaluate(inputs: list, steps: list, outputs: list, values: list) -> list:
        origin = program.debug_info._replace(arg_names=None, result_paths=None)
        part = Jaxpr([], inputs, outputs, steps, program.effects, origin)
        return jax.core.eval_jaxpr(part, [], *values)

    values = evaluate(program.constvars, early, kept, closed.consts)
    return lambda x: evaluate([*kept, *program.invars], late, program.outvars, [*values, x])[0]


def _variables(atoms: list) -> list[Var]:
    return [atom for atom in atoms if isinstance(atom, Var)]
