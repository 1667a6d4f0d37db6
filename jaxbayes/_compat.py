"""Every private or experimental name of JAX, XLA and NumPyro that the package uses.

Any release of theirs may move one. So each is looked up when it is needed, and either has a
fallback that costs only speed, or fails with an error that names it. Ruff bars them elsewhere.
"""

import copy
import importlib
import re
from collections.abc import Callable
from contextlib import suppress
from importlib import metadata
from typing import Any

import jax
from jaxtyping import Array

# XLA's options for long loops of small steps. `compile_for_cpu` drops them if XLA refuses one.
CPU_OPTIONS: dict[str, Any] = {
    # Level 3 takes half as long again to compile, for the same speed.
    "xla_backend_optimization_level": 2,
    "xla_cpu_prefer_vector_width": 512,
    # Library calls cost more than these steps do, and keep a loop from becoming one function.
    "xla_cpu_experimental_ynn_fusion_type": "",
    # Sums may be reordered, so they vectorise and also round less. Nothing else is relaxed.
    "xla_cpu_enable_fast_math": True,
    "xla_cpu_fast_math_honor_division": True,
    "xla_cpu_fast_math_honor_functions": True,
    "xla_cpu_fast_math_honor_infs": True,
    "xla_cpu_fast_math_honor_nans": True,
}
_UNOPTIMISED: dict[str, Any] = {"xla_backend_optimization_level": 0}
_BATCHED_LAPACK = re.compile(r'custom_call_target="lapack(?!.*num_batch_dims="0")')
# What a renamed attribute or a changed signature raises.
_CHANGED = AttributeError, ImportError, TypeError


def _require(path: str, purpose: str) -> Any:
    """The object at a dotted path, or an error that says what cannot work without it."""
    module, _, name = path.rpartition(".")
    try:
        return getattr(importlib.import_module(module), name)
    except (AttributeError, ImportError) as error:
        raise _missing(path, purpose) from error


def _missing(path: str, purpose: str) -> ImportError:
    package = path.partition(".")[0]
    return ImportError(
        f"jaxbayes needs {path} {purpose}, and {package} {metadata.version(package)} does not have "
        f"it. Upgrade jaxbayes, or install an earlier {package}."
    )


def as_one_kernel(function: Callable[..., Any]) -> Callable[..., Any]:
    """JAX 0.10 dispatches each operation in a loop separately unless it is told not to."""
    if jax.__version_info__ >= (0, 11):
        return function
    try:
        mark = _require("jax.experimental.xla_metadata.set_xla_metadata", "to fuse loops")
    except ImportError:
        return function

    def marked(*arguments: Any) -> Any:
        return mark(jax.jit(function)(*arguments), xla_cpu_small_call="true", inlineable="false")

    return marked


def calls_batched_lapack(program: jax.stages.Compiled) -> bool:
    """Two such calls at once can each wait on XLA's CPU thread pool from inside it, and hang.

    A call whose batch axes the program's text does not give counts as batched.
    """
    return bool(_BATCHED_LAPACK.search(program.as_text() or ""))


def process_allgather(array: Any) -> Any:
    """Every process's array, along a new leading axis."""
    return _require("jax.experimental.multihost_utils.process_allgather", "for clusters")(array)


def key_value_store() -> Any:
    """The client of the store that `jax.distributed` keeps, or None if JAX has moved it."""
    methods = "key_value_set_bytes", "blocking_key_value_get_bytes", "key_value_delete"
    try:
        client = _require("jax._src.distributed.global_state", "to gather without NCCL").client
    except _CHANGED:
        return None
    return client if all(hasattr(client, name) for name in methods) else None


def leave_sigterm_alone() -> None:
    """`jax.distributed` would catch it for a service of its own, and the process would not stop."""
    with suppress(AttributeError):
        jax.config.update("jax_enable_preemption_service", False)


def backends_have_started() -> bool:
    """Asking starts none. If JAX will not say, this assumes not, and a fork goes unnoticed."""
    try:
        return bool(_require("jax._src.xla_bridge.backends_are_initialized", "to notice forks")())
    except _CHANGED:
        return False


def is_traced(tree: Any) -> bool:
    """Whether any leaf is a stand-in of `jit`, `vmap` or `grad`, and so has no value yet."""
    tracer = _require("jax.core.Tracer", "to tell traced values from others")
    return any(isinstance(leaf, tracer) for leaf in jax.tree.leaves(tree))


def closes_over_tracers(traced: jax.stages.Traced) -> bool:
    """Such a function cannot be compiled by itself. If JAX will not say, this assumes so."""
    try:
        return is_traced(traced.jaxpr.consts)
    except AttributeError:
        return True


def evaluate_now(function: Callable[[], Any]) -> Any:
    """Its result in NumPy, even while chains are being mapped. None if it needs traced values."""
    program, shapes = jax.make_jaxpr(function, return_shape=True)()
    try:
        if is_traced(program.consts):
            return None
        evaluate = _require("jax.extend.core.jaxpr_as_fun", "to reuse a trace")(program)
        with _require("jax.core.eval_context", "to leave a trace")():
            leaves = _compile_for_one_use(evaluate)()
    except _CHANGED:
        result = jax.jit(function)()
        return None if is_traced(result) else jax.device_get(result)
    return jax.tree.unflatten(jax.tree.structure(shapes), jax.device_get(leaves))


def _compile_for_one_use(function: Callable[[], Any]) -> jax.stages.Compiled:
    """Without optimising, which for a small program costs far more than it saves."""
    lowered = jax.jit(function).lower()
    try:
        return lowered.compile(_UNOPTIMISED)
    except jax.errors.JaxRuntimeError:
        return lowered.compile()


def partial_eval(function: Callable[[Array], Array], example: Array) -> Callable[[Array], Array]:
    """The same function, with the work that does not depend on its argument done once, now.

    XLA would repeat that work in every turn of a loop. It falls back to the function as it is.
    """
    closed = jax.make_jaxpr(function)(example)
    try:
        return _split_jaxpr(closed)
    except _CHANGED:
        return function


def _split_jaxpr(closed: Any) -> Callable[[Array], Array]:
    """Evaluate the equations that the argument does not reach, and keep the others for later."""
    jaxpr_type, variable_type, eval_jaxpr = (
        _require(f"jax.{name}", "to split a function")
        for name in ("extend.core.Jaxpr", "extend.core.Var", "core.eval_jaxpr")
    )

    def variables(atoms: list) -> list:
        return [atom for atom in atoms if isinstance(atom, variable_type)]

    program, varying = closed.jaxpr, set(closed.jaxpr.invars)
    early, late = [], []
    for equation in program.eqns:
        if equation.effects or varying.intersection(variables(equation.invars)):
            late.append(equation)
            varying.update(equation.outvars)
        else:
            early.append(equation)
    read = [*(each for equation in late for each in equation.invars), *program.outvars]
    kept = list(dict.fromkeys(each for each in variables(read) if each not in varying))

    origin = program.debug_info._replace(arg_names=None, result_paths=None)
    first = jaxpr_type([], program.constvars, kept, early, program.effects, origin)
    rest = jaxpr_type([], [*kept, *program.invars], program.outvars, late, program.effects, origin)
    values = eval_jaxpr(first, [], *closed.consts)
    return lambda x: eval_jaxpr(rest, [], *values, x)[0]


def eval_provenance(function: Callable[..., Any], **inputs: Any) -> Any:
    """For each of the function's results, the names of the inputs that it depends on."""
    provenance = _require("numpyro.ops.provenance.eval_provenance", "to read a model")
    return provenance(function, **inputs)


def hmc_util(name: str) -> Any:
    """One of the parts from which NumPyro builds NUTS."""
    return _require(f"numpyro.infer.hmc_util.{name}", "for NUTS")


def release_loops(is_stale: Callable[[Any], bool]) -> None:
    """Drop the compiled loops that NumPyro keeps from past runs of the kernels that are stale.

    It keeps each for good, though no later run can use it, and at a few hundred memory mappings
    each they reach Linux's limit. If its caches have moved, this does nothing.
    """
    with suppress(*_CHANGED):
        bodies = _require("numpyro.util.fori_collect", "to free memory")._cache
        for key in list(bodies):
            if is_stale(getattr(key[0], "keywords", {}).get("sampler")):
                bodies.pop(key, None)
    with suppress(*_CHANGED):
        loop = _require("numpyro.util._fori_collect_loop", "to free memory")
        jitted: Any = jax.jit(loop, static_argnums=(0, 1), donate_argnums=3)
        jitted.clear_cache()


def mask_of(masked: Any) -> Any:
    """The booleans of a `MaskedDistribution`."""
    if not hasattr(masked, "_mask"):
        raise _missing("numpyro.distributions.MaskedDistribution._mask", "to read a masked site")
    return masked._mask


def is_single_key(key: Array) -> bool:
    """False for a key for each chain. Either may be typed, or else raw integers."""
    return key.ndim == (0 if jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key) else 1)


def unused_copy(guide: Callable[..., Any]) -> Callable[..., Any]:
    """An autoguide remembers the values that it first started from. This copy has forgotten."""
    from numpyro.infer.autoguide import AutoGuide, AutoGuideList

    if not isinstance(guide, AutoGuide):
        return guide
    fresh: dict[str, Any] = {"prototype_trace": None}
    if isinstance(guide, AutoGuideList):
        fresh["_guides"] = [unused_copy(part) for part in guide]
    copied = copy.copy(guide)
    for name, value in fresh.items():
        if not hasattr(guide, name):
            raise _missing(f"numpyro.infer.autoguide.AutoGuide.{name}", "to restart a guide")
        setattr(copied, name, value)
    return copied
