"""Reads checkpoints of format 1. Format 2 needs nothing: it only lacks unfinished chunks.

A change to a sampler is migrated by its own `migrate`.
"""

from collections import defaultdict
from typing import Any

import numpy as np

# Format 1 did not name its samplers. Each is known by an array that only its state had.
_SAMPLERS_OF_FORMAT_1 = {
    "state/sweeps": "curve/rjmcmc",
    "state/rounds": "curve/variational",
    "state/sizes": "selection/annealer",
    "state/chances": "selection/gibbs",
    "state/matrix": "selection/svi",
    "state/states/position/damping": "deconvolution/newton",
    "state/step_size": "deconvolution/hmc",
    "state/states/position/0/weights": "deconvolution/error-shape",
    "state/states/position/members/count": "deconvolution/mean-field",
    "state/states/position/count": "deconvolution/collapsed",
    "state/labels": "deconvolution/gibbs",
    "state/states/position/streak": "density-regression/full-passes",
    "state/states/position/ridges": "density-regression/minibatches",
}
# These held their restarts bare, and not in a `Batch`.
_UNBATCHED_IN_FORMAT_1 = "curve/variational", "selection/svi"


def entries_of_format_1(header: dict[str, Any], array_names: list[str]) -> list[dict[str, Any]]:
    """Its entries with the fields that format 2 added. Every sampler was then at version 1."""
    samplers: dict[str, str] = defaultdict(str)
    for entry_name, _, path in (name.partition("/") for name in array_names):
        if path in _SAMPLERS_OF_FORMAT_1:
            samplers[entry_name] = _SAMPLERS_OF_FORMAT_1[path]

    def algorithm_of(entry: dict[str, Any]) -> str:
        # Its state is like the collapsed method's, of which it takes a single step at the end.
        if header["settings"].get("method") == "stochastic" and entry["place"]["thin"] > 1:
            return "deconvolution/stochastic"
        return samplers[entry["name"]]

    return [
        entry | {"algorithm": algorithm_of(entry), "version": 1, "inputs": None}
        for entry in header["entries"]
    ]


def arrays_of_format_1(algorithm: str, arrays: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    """An entry's arrays, as format 2 names them."""
    if algorithm not in _UNBATCHED_IN_FORMAT_1:
        return arrays
    renamed = {name.replace("state/", "state/states/", 1): a for name, a in arrays.items()}
    return renamed | {"state/first": np.zeros(len(arrays["state/elbo"]), np.int32)}
