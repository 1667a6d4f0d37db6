"""`to_arviz`: the draws of a user's model, in a form that every ArviZ can summarise."""

from typing import Any

import jax
import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.infer._precision import in_full_precision
from jaxbayes.io import _arviz
from jaxbayes.ppl._rjmcmc import RJMCMC
from jaxbayes.ppl._smc import SMCResult


def to_arviz(run: Any) -> Any:
    """An `InferenceData` under ArviZ 0.x, and a `DataTree` under 1.x.

    Booleans become 0 and 1, and each block's number of features is added as `<block>_count`.

    Args:
        run: An `MCMC` that has run with `RJMCMC`, or the result of `smc`, which becomes one chain.
    """
    if isinstance(run, SMCResult) and np.ndim(run.log_evidence) == 0:
        posterior = {name: np.asarray(values)[None] for name, values in run.samples.items()}
        data, blocks = _arviz.to_arviz({"posterior": posterior}, {}, {}), run._blocks
    elif isinstance(getattr(run, "sampler", None), RJMCMC) and run.last_state is not None:
        data, blocks = _from_numpyro(run), run.sampler._blocks or {}
    else:
        raise InputError("run must be an MCMC that has run with RJMCMC, or one result of smc.")
    draws = data["posterior"]
    for name in list(draws.data_vars):
        values = draws[name].copy(data=jax.device_get(draws[name].data))
        draws[name] = values.astype(np.int8) if values.dtype == bool else values
    for name in blocks:
        if (count := f"{name}_count") not in draws.data_vars:
            draws[count] = draws[name].sum(draws[name].dims[-1])
    return data


@in_full_precision
def _from_numpyro(mcmc: Any) -> Any:
    """ArviZ runs the model again, for the log-likelihood of each observation."""
    import arviz  # Slow to import, and few runs need it.

    return arviz.from_numpyro(mcmc)
