"""All that a selection holds, and its form in a saved file. docs/saved-fits.md is the contract."""

from dataclasses import asdict, fields
from typing import Any, NamedTuple

import numpy as np
from scipy import sparse

from jaxbayes.io._predictors import Encoding
from jaxbayes.models.selection._posterior import Posterior
from jaxbayes.models.selection._settings import Settings

FAMILY = "selection"
_SPARSE_PARTS = "data", "indices", "indptr"
_DENSE_FIELDS = [field.name for field in fields(Posterior) if field.name != "coefficients"]


class Result(NamedTuple):
    encoding: Encoding
    posterior: Posterior
    settings: Settings
    y_label: str
    rows: int
    rows_dropped: int
    set_aside: list[Any]
    record: dict[str, Any]
    doubts: list[str]


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    encoding, posterior = result.encoding, result.posterior
    header = {
        "family": FAMILY,
        **encoding.to_header(),
        "settings": asdict(result.settings),
        **{name: getattr(result, name) for name in Result._fields[3:]},
    }
    arrays = {name: getattr(posterior, name) for name in _DENSE_FIELDS}
    arrays |= {f"coefficients/{p}": getattr(posterior.coefficients, p) for p in _SPARSE_PARTS}
    return header, arrays


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    encoding = Encoding.from_header(header)
    width, sigma = len(encoding.names), arrays["sigma"]
    parts = tuple(arrays[f"coefficients/{part}"] for part in _SPARSE_PARTS)
    coefficients = sparse.csr_array(parts, (sigma.size, width))
    coefficients.check_format(full_check=True)
    shapes = {
        "inclusion": (width,),
        "means": (width,),
        "level": sigma.shape,
        "correlations": 2 * arrays["grouped"].shape,
    }
    columns = np.r_[arrays["grouped"], arrays["forced"]]
    if any(arrays[name].shape != s for name, s in shapes.items()) or (columns >= width).any():
        raise ValueError("its arrays do not agree in size")
    posterior = Posterior(coefficients=coefficients, **{n: arrays[n] for n in _DENSE_FIELDS})
    facts = (header[name] for name in Result._fields[3:])
    return Result(encoding, posterior, Settings(**header["settings"]), *facts)
