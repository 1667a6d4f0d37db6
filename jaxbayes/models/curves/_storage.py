"""All that a curve fit holds, and its form in a saved file. docs/saved-fits.md is the contract."""

from collections.abc import Iterable
from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.io._columns import Unit
from jaxbayes.models.curves._dictionary import built_in, is_built_in
from jaxbayes.models.curves._kernels import Kernel
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._series import Scaling, Series
from jaxbayes.models.curves._settings import Settings

FAMILY = "curve"

# What the fits of format version 1 did without saying.
_SETTINGS_OF_VERSION_1 = {
    "coefficient_prior": "gaussian",
    "start": "flat",
    "restarts": 8,
    "combine": "average",
}


class Result(NamedTuple):
    series: Series
    scaling: Scaling
    posterior: Posterior
    settings: Settings
    record: dict[str, Any]
    doubts: list[str]
    restarts: dict[str, np.ndarray]


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    series, scaling, posterior, settings, record, doubts, restarts = result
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
        "settings": asdict(settings),
        "record": record,
        "doubts": doubts,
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
    def group(name: str) -> dict[str, Any]:
        return {key.split("/")[1]: a for key, a in arrays.items() if key.startswith(f"{name}/")}

    data, traces, features = group("data"), group("traces"), Feature(**group("features"))
    shapes = {traces[name].shape for name in ("n_features", "intercept", "sigma")}
    lengths = {traces["n_features"].sum(), *map(len, features[:4])}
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
        Posterior(kernels, traces, features),
        Settings(**header["settings"], **implied),
        header["record"],
        header["doubts"],
        restarts,
    )


def _find_kernel(entry: dict[str, Any], given: dict[str, Kernel]) -> Kernel:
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
