"""A curve fit's form in a saved file. docs/saved-fits.md is the contract."""

from collections.abc import Collection, Iterable, Iterator
from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes._errors import InputError
from jaxbayes.io._archive import Archive
from jaxbayes.io._columns import Unit
from jaxbayes.io._forms import (
    ENCODING,
    check_all_known,
    check_arrays,
    check_encoding,
    check_filled,
    check_header,
    check_indices,
    check_unit,
    form_of,
)
from jaxbayes.io._predictors import Encoding
from jaxbayes.models.curves._data import Scaling, Series
from jaxbayes.models.curves._model import Feature
from jaxbayes.models.curves._noise import NOISE_MODELS, traits
from jaxbayes.models.curves._posterior import Posterior
from jaxbayes.models.curves._result import FAMILY, Result
from jaxbayes.models.curves._settings import IMPLIED, Settings, is_additive
from jaxbayes.models.curves.dictionary._kernels import Kernel
from jaxbayes.models.curves.dictionary._resolve import built_in, is_built_in
from jaxbayes.models.curves.likelihoods._families import LIKELIHOODS

# What the fits of format version 1 did without saying.
_SETTINGS_OF_VERSION_1 = {
    "coefficient_prior": "gaussian",
    "start": "flat",
    "restarts": 8,
    "combine": "average",
}
_COLUMNS = "x", "y", "noise_sd", "trials", "covariates"
_BASES = "frequencies", "noise_knots", "noise_periods"
_HEADER = {
    "x_unit": form_of(Unit, complete=True),
    "x_label": str,
    "y_label": str,
    "rows_dropped": int,
    "scaling": form_of(Scaling),
    "kernels": [{"name": str, "edges": [float], "built_in": bool}],
    "settings": {},
    "record": {
        **dict.fromkeys(["sweeps", "thin", "capacity", "overflows", "subchains?", "tiles?"], int),
        "acceptance": {"*": float},
        "swap_acceptance": [float],
    },
    "doubts": [str],
    "periods?": [float],
    "covariates?": (ENCODING, None),
}
_SETTINGS = form_of(Settings) | {
    "method": {"rjmcmc", "variational"},
    "noise": {"auto", *NOISE_MODELS},
    "likelihood?": set(LIKELIHOODS),
}
_SAMPLED = "log_likelihood", "expected_features", "coefficient_sd"
_ARRAYS = {
    **{f"data/{name}": "float rows" for name in ("x", "y", "noise_sd?", "trials?")},
    "data/covariates?": "float rows columns",
    **{f"bases/{name}?": f"float {name}" for name in _BASES},
    "traces/n_features": "int chains draws",
    "traces/intercept": "float chains draws",
    **{
        f"traces/{name}?": "float chains draws"
        for name in ("sigma", "dispersion", "autocorrelation", *_SAMPLED)
    },
    "traces/kernel_probabilities?": "float chains draws kernels",
    "traces/covariates?": "float chains draws columns",
    "traces/season?": "float chains draws waves",
    "traces/log_noise_scales?": "float chains draws walks noise_knots",
    **{f"features/{name}": "float features" for name in ("centre", "log_width", "coefficient")},
    "features/kernel": "int features",
    "features/site?": "int features",
    "features/precision?": "float features",
    **{f"restarts/{name}?": "float restarts levels" for name in ("temperature", "elbo", "sigma")},
    "restarts/n_features?": "int restarts levels",
}


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    series, scaling, posterior, settings, record, warnings, restarts = result
    header: dict[str, Any] = {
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
    if is_additive(series, settings):
        # A release that knows nothing of these parts refuses a file that has this setting.
        header["settings"]["likelihood"] = settings.likelihood
        header["periods"] = list(series.periods)
        header["covariates"] = series.encoding and series.encoding.to_header()
    groups: dict[str, dict[str, Any]] = {
        "data": {name: getattr(series, name) for name in _COLUMNS},
        "bases": {name: getattr(posterior, name) for name in _BASES},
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


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    check_header(_settings_in(header), _SETTINGS, "settings")
    columns = check_encoding(header["covariates"]) if header.get("covariates") else 0
    needed = {name: _ARRAYS[f"{name}?"] for name in _implied_arrays(header, layouts)}
    sizes = check_arrays(layouts, _ARRAYS | needed, kernels=len(header["kernels"]), columns=columns)
    check_filled(sizes, "rows", "chains", "draws", "kernels", "restarts", "levels", "noise_knots")
    check_all_known(header, layouts, _ARRAYS)
    lacks_periods = sizes.get("frequencies") and not header.get("periods")
    if lacks_periods or sizes.get("walks", 1) != 1 + sizes.get("noise_periods", 0):
        raise ValueError("its terms do not agree with their coefficients")
    scaling, subchains = Scaling(**header["scaling"]), header["record"].get("subchains", 1)
    if min(scaling.x_scale, subchains, *header.get("periods", ())) <= 0 or scaling.y_scale < 0:
        raise ValueError("its header has a size that is not positive")
    # The indicators of text with many levels are nearly all 0.
    archive.check_expansion(repetitive=["data/covariates"])


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray], own: Iterable[Kernel]) -> Result:
    """The inverse of `pack`, for any version. `own` are the user's kernels."""

    def group(name: str) -> dict[str, Any]:
        return {key.split("/")[1]: a for key, a in arrays.items() if key.startswith(f"{name}/")}

    data, traces, features = group("data"), group("traces"), Feature(**group("features"))
    settings, restarts = Settings(**_settings_in(header)), group("restarts")
    if traces["n_features"].sum() != len(features.centre) or traces["n_features"].min() < 0:
        raise ValueError("its arrays do not agree in size")
    check_indices("features/kernel", np.asarray(features.kernel), len(header["kernels"]))
    series = Series(
        x=data["x"],
        y=data["y"],
        noise_sd=data.get("noise_sd"),
        x_unit=Unit(**header["x_unit"]),
        x_label=header["x_label"],
        y_label=header["y_label"],
        rows_dropped=header["rows_dropped"],
        trials=data.get("trials"),
        periods=tuple(header.get("periods", ())),
        covariates=data.get("covariates"),
        encoding=Encoding.from_header(header["covariates"]) if "covariates" in data else None,
    )
    check_unit(series.x_unit, series.x)
    given = {kernel.name: kernel for kernel in own}
    kernels = tuple(_find_kernel(entry, given) for entry in header["kernels"])
    subchains = header["record"].get("subchains", 1)
    posterior = Posterior(kernels, traces, features, subchains, **group("bases"))
    _check_terms(series, posterior)
    scaling = Scaling(**header["scaling"])
    return Result(
        series, scaling, posterior, settings, header["record"], header["doubts"], restarts
    )


def _settings_in(header: dict[str, Any]) -> dict[str, Any]:
    return header["settings"] | (_SETTINGS_OF_VERSION_1 if header["format_version"] == 1 else {})


def _implied_arrays(header: dict[str, Any], present: Collection[str]) -> Iterator[str]:
    """Those of the optional arrays that this fit must have."""
    settings = Settings(**_settings_in(header))
    if header.get("covariates"):
        yield "data/covariates"
    if settings.likelihood_model.link is None:
        yield "traces/sigma"
    # The fit of a constant y has nothing more.
    if not header["scaling"]["y_scale"]:
        return
    if settings.method == "variational" or any(name.startswith("restarts/") for name in present):
        yield from (f"restarts/{name}" for name in ("temperature", "elbo", "n_features", "sigma"))
    if settings.method == "rjmcmc":
        yield from (f"traces/{name}" for name in (*_SAMPLED, "kernel_probabilities"))
        yield from ["traces/autocorrelation"] * traits(settings.noise).autocorrelated
    if settings.likelihood == "negative-binomial":
        yield "traces/dispersion"
    if traits(settings.noise).varying:
        yield from ("traces/log_noise_scales", "bases/noise_knots", "bases/noise_periods")


def _check_terms(series: Series, posterior: Posterior) -> None:
    """Coefficients without their columns would be left out of the curve, with no error."""
    widths = {
        "season": 0 if posterior.frequencies is None else 2 * len(posterior.frequencies),
        "log_noise_scales": 0 if posterior.noise_knots is None else len(posterior.noise_knots),
        "covariates": series.centred(series.covariates).shape[1],
    }
    found = {name: posterior.traces.get(name, np.zeros(0)).shape[-1] for name in widths}
    # The fit of a constant y has no coefficients.
    if found != widths and np.ptp(series.y):
        raise ValueError("its terms do not agree with their coefficients")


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
