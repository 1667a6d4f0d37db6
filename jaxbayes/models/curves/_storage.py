"""A curve fit's form in a saved file. docs/saved-fits.md is the contract."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any

import jax
import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.io._columns import Unit
from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._result import FAMILY, Result
from jaxbayes.models.curves._settings import IMPLIED, Settings
from jaxbayes.models.curves.dictionary._kernels import Kernel
from jaxbayes.models.curves.dictionary._resolve import built_in, is_built_in

# What the fits of format version 1 did without saying.
_SETTINGS_OF_VERSION_1 = {
    "coefficient_prior": "gaussian",
    "start": "flat",
    "restarts": 8,
    "combine": "average",
}


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    series, scaling, posterior, settings, record, warnings, restarts = result
    header = {
        "family": FAMILY,
        "x_unit": asdict(series.x_unit),
        "x_label": series.x_label,
        "y_label": series.y_label,
        "rows_dropped": series.rows_dropped,
        "scaling": scaling._asdict(),
        "kernels": [
            {"name": kernel.name, "edges": kernel.edges, "built_in": is_built_in(kernel)}
            for kernel in posterior.kernels
        ],
        "settings": dict(pair for pair in asdict(settings).items() if pair not in IMPLIED.items()),
        "record": record,
        "doubts": warnings,
    }
    groups: dict[str, dict[str, Any]] = {
        "data": {"x": series.x, "y": series.y, "noise_sd": series.noise_sd},
        "traces": posterior.traces,
        "features": posterior.features._asdict(),
        "restarts": restarts,
    }
    return header, {
        f"{group}/{name}": array
        for group, arrays in groups.items()
        for name, array in arrays.items()
        if array is not None
    }


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray], own: Iterable[Kernel]) -> Result:
    """The inverse of `pack`, for any version. `own` are the user's kernels."""

    def group(name: str) -> dict[str, Any]:
        return {key.split("/")[1]: a for key, a in arrays.items() if key.startswith(f"{name}/")}

    data, traces, features = group("data"), group("traces"), Feature(**group("features"))
    shapes = {traces[name].shape for name in ("n_features", "intercept", "sigma")}
    lengths = {traces["n_features"].sum(), *map(len, jax.tree.leaves(features))}
    restarts = group("restarts")
    sizes = shapes, lengths, *({a.shape for a in part.values()} for part in (data, restarts))
    if max(map(len, sizes)) > 1:
        raise ValueError("its arrays do not agree in size")
    series = Series(
        x=data["x"],
        y=data["y"],
        noise_sd=data.get("noise_sd"),
        x_unit=Unit(**header["x_unit"]),
        x_label=header["x_label"],
        y_label=header["y_label"],
        rows_dropped=header["rows_dropped"],
    )
    implied: Any = _SETTINGS_OF_VERSION_1 if header["format_version"] == 1 else {}
    given = {kernel.name: kernel for kernel in own}
    kernels = tuple(_find_kernel(entry, given) for entry in header["kernels"])
    return Result(
        series,
        Scaling(**header["scaling"]),
        Posterior(kernels, traces, features, header["record"].get("subchains", 1)),
        Settings(**header["settings"], **implied),
        header["record"],
        header["doubts"],
        restarts,
    )


def _find_kernel(entry: dict[str, Any], given: dict[str, Kernel]) -> Kernel:
    """A built-in kernel by its name, or the user's own if its edges are as saved."""
    name = entry["name"]
    if entry["built_in"]:
        return built_in(name)
    if name not in given:
        raise InputError(
            f"This fit uses your own kernel {name!r}, and a saved fit holds no code. Pass the "
            "kernel again: jaxbayes.load(path, kernels=[kernel])."
        )
    if list(given[name].edges) != entry["edges"]:
        raise InputError(f"Kernel {name!r} had edges {entry['edges']} when this fit was saved.")
    return given[name]
