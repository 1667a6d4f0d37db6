"""The form of a fit of changes in a saved file. docs/saved-fits.md is the contract."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes.io._archive import Archive
from jaxbayes.io._columns import Unit
from jaxbayes.io._forms import (
    check_all_known,
    check_arrays,
    check_filled,
    check_header,
    check_indices,
    check_unit,
    form_of,
)
from jaxbayes.models.changes._data import Series
from jaxbayes.models.changes._kinds import KINDS
from jaxbayes.models.changes._result import FAMILY, Changes, Parts, Result, Settings

_CHANNEL = {
    "name": str,
    "periods": [float],
    "outliers": int,
    **dict.fromkeys(["min_size", "autocorrelation", "persistence"], float),
    "dispersion": float | None,
}
_HEADER = {
    "x_unit": form_of(Unit, complete=True),
    "x_label": str,
    "channels": [str],
    "rows_dropped": int,
    "settings": form_of(Settings),
    "record": {"likelihood": {"normal", "poisson"}, "channels": [_CHANNEL]},
    "doubts": [str],
}
_ARRAYS = {
    "data/x": "float rows",
    "data/y": "float rows channels",
    "probabilities": "float rows",
    "counts": "float counts",
    **{f"changes/{name}": "int changes" for name in ("row", "lower", "upper", "kind", "channel")},
    "changes/probability": "float changes",
    "changes/size": "float changes",
    "changes/matters": "bool changes",
    **{f"parts/{name}": "float rows channels" for name in ("trend", "season", "sd")},
    "parts/is_outlier": "bool rows channels",
}


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    series = result.series
    header = {
        "family": FAMILY,
        "x_unit": asdict(series.x_unit),
        "x_label": series.x_label,
        "channels": series.channels,
        "rows_dropped": series.rows_dropped,
        "settings": asdict(result.settings),
        "record": result.record,
        "doubts": result.warnings,
    }
    return header, {
        "data/x": series.x,
        "data/y": series.y,
        "probabilities": result.probabilities,
        "counts": result.counts,
        **{f"changes/{name}": array for name, array in result.changes._asdict().items()},
        **{f"parts/{name}": array for name, array in result.parts._asdict().items()},
    }


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    sizes = check_arrays(layouts, _ARRAYS, channels=len(header["channels"]))
    check_filled(sizes, "rows", "channels", "counts")
    check_all_known(header, layouts, _ARRAYS)
    if len(header["record"]["channels"]) != sizes["channels"]:
        raise ValueError("its lists of channels do not agree")
    archive.check_expansion()


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`."""
    x, y, probabilities = arrays["data/x"], arrays["data/y"], arrays["probabilities"]
    changes = Changes(*(arrays[f"changes/{name}"] for name in Changes._fields))
    parts = Parts(*(arrays[f"parts/{name}"] for name in Parts._fields))
    unit, channels = Unit(**header["x_unit"]), tuple(header["channels"])
    check_unit(unit, x)
    ends = dict.fromkeys(["row", "lower", "upper"], len(x))
    for name, end in (ends | {"kind": len(KINDS), "channel": len(channels)}).items():
        check_indices(f"changes/{name}", getattr(changes, name), end)
    return Result(
        Series(x, y, unit, header["x_label"], channels, header["rows_dropped"]),
        Settings(**header["settings"]),
        probabilities,
        arrays["counts"],
        changes,
        parts,
        header["record"],
        header["doubts"],
    )
