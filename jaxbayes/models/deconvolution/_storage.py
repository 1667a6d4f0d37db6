"""A deconvolution's form in a saved file. docs/saved-fits.md is the contract."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes.io._archive import Archive
from jaxbayes.io._forms import (
    check_all_known,
    check_arrays,
    check_filled,
    check_header,
    check_indices,
    form_of,
)
from jaxbayes.io._labels import pack_labels, unpack_labels
from jaxbayes.models.deconvolution._constrained import constrained, mixtures_of
from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._result import FAMILY, Result
from jaxbayes.models.deconvolution._settings import Settings
from jaxbayes.models.deconvolution.data._input import Measurements

_FACTS = "origin", "scale", "error_estimated", "record"
_ERRORS = {"gaussian", "laplace", "unknown"}
_FIGURES = "elbo", "r_hat", "ess", "acceptance", "band_acceptance", "divergent", "share_error"
_HEADER = {
    "y_label": str,
    "rows_dropped": int,
    "subjects": {"name": str | None, "text?": list, "in_utc?": bool},
    "error_kind": _ERRORS,
    "settings": form_of(Settings) | {"error": _ERRORS, "support?": {"real", "positive"}},
    "origin": float,
    "scale": float,
    "error_estimated": bool,
    "record": {f"{name}?": float for name in _FIGURES},
    "doubts": [str],
}
# A record that has one of these figures also has the other.
_PAIRED_FIGURES = {"r_hat": "ess", "divergent": "acceptance"}
_ARRAYS = {
    "data/y": "float rows",
    "data/counts": "int subjects",
    "data/left_out?": "int left_out",
    "error/knots": "float knots",
    "error/log_factors": "float error_chains error_draws knots",
}


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    data, noise, density = result.measurements, result.noise, result.density
    names, name_arrays = pack_labels("subjects", data.subjects)
    header = {
        "family": FAMILY,
        "y_label": data.label,
        "rows_dropped": data.rows_dropped,
        "subjects": names,
        "error_kind": noise.kind,
        "settings": asdict(result.settings),
        **{name: getattr(result, name) for name in _FACTS},
        "doubts": result.warnings,
    }
    groups = {
        "data": {"y": data.y, "sd": data.sd, "counts": data.counts, "left_out": result.left_out},
        "density": (density if isinstance(density, Tabulated) else mixtures_of(density))._asdict(),
        "bands": {} if result.bands is None else mixtures_of(result.bands)._asdict(),
        "error": {"knots": noise.knots, "log_factors": noise.log_factors},
        "error/shape": {} if noise.shape is None else noise.shape._asdict(),
    }
    arrays = {f"{group}/{name}": a for group, parts in groups.items() for name, a in parts.items()}
    return header, arrays | name_arrays


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    record, names = header["record"], header["subjects"].get("text")
    check_header(record, {b: float for a, b in _PAIRED_FIGURES.items() if a in record}, "record")
    if header["scale"] <= 0 or not set(map(type, names or ())) <= {str, int}:
        raise ValueError("its scale or its subjects are malformed")
    one_sd = "data/sd" in layouts and not layouts["data/sd"].shape
    forms = _ARRAYS | {"data/sd": "float" if one_sd else "float rows"}
    forms |= {"subjects": "any subjects"} if names is None else {}
    if "density/grid" in layouts:
        forms |= {f"density/{name}": "float points" for name in Tabulated._fields}
    mixtures = {
        "density": "density/grid" not in layouts,
        "bands": "band_acceptance" in record or any(n.startswith("bands/") for n in layouts),
        "error/shape": header["error_kind"] == "unknown",
    }
    for group in filter(mixtures.get, mixtures):
        form = f"float {group}_chains {group}_draws {group}_components"
        forms |= {f"{group}/{name}": form for name in Mixtures._fields}
    sizes = check_arrays(layouts, forms)
    check_filled(sizes, *(axis for axis in sizes if axis != "left_out"))
    check_all_known(header, layouts, forms)
    archive.check_expansion()


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`. Arrays that do not agree raise a `ValueError`."""

    def read(kind: Any, group: str) -> Any:
        return kind(*(arrays[f"{group}/{name}"] for name in kind._fields))

    y, sd, counts = (arrays[f"data/{name}"] for name in ("y", "sd", "counts"))
    names = unpack_labels("subjects", header["subjects"], arrays)
    knots, log_factors = arrays["error/knots"], arrays["error/log_factors"]
    if counts.sum() != len(y) or counts.min() < 1 or len(names) != len(counts):
        raise ValueError("its arrays do not agree in size")
    left_out = arrays.get("data/left_out", np.zeros(0, int))
    check_indices("data/left_out", left_out, len(y))
    shape = read(Mixtures, "error/shape") if header["error_kind"] == "unknown" else None
    settings = Settings(**header["settings"])
    constraints = settings.constraints(header["origin"], header["scale"])
    density = read(Tabulated if "density/grid" in arrays else Mixtures, "density")
    bands = constrained(read(Mixtures, "bands"), constraints) if "bands/sds" in arrays else None
    return Result(
        Measurements(y, sd, counts, names, header["y_label"], header["rows_dropped"]),
        constrained(density, constraints),
        Noise(header["error_kind"], shape, knots, log_factors),
        settings,
        warnings=header["doubts"],
        left_out=left_out,
        bands=bands,
        **{name: header[name] for name in _FACTS},
    )
