"""A selection's form in a saved file. docs/saved-fits.md is the contract."""

from dataclasses import asdict
from typing import Any

import numpy as np
from scipy import sparse

from jaxbayes.io._archive import Archive
from jaxbayes.io._forms import (
    ENCODING,
    check_all_known,
    check_arrays,
    check_encoding,
    check_filled,
    check_header,
    check_indices,
    form_of,
)
from jaxbayes.io._predictors import Encoding, Name
from jaxbayes.models.selection._likelihoods import LIKELIHOODS
from jaxbayes.models.selection._posterior import Posterior
from jaxbayes.models.selection._result import FAMILY, Result
from jaxbayes.models.selection._settings import IMPLIED, Settings

_FACTS = "y_label", "rows", "rows_dropped", "set_aside", "record"
_SPARSE_PARTS = "data", "indices", "indptr"
_DENSE_FIELDS = "inclusion", "level", "sigma", "means", "forced", "grouped", "correlations"
# A file lacks these where they are None or false.
_OPTIONAL_FACTS, _OPTIONAL_FIELDS = (
    ("outcomes", "total_weight", "from_summaries"),
    ("leads", "dispersion"),
)
_HEADER = {
    **ENCODING,
    "settings": form_of(Settings) | {"likelihood?": set(LIKELIHOODS)},
    "levels?": {"together", "apart"},
    "y_label": str,
    "rows": int,
    "rows_dropped": int,
    "set_aside": list[Name],
    "record": {"models?": int, "sweeps?": int, "standard_error?": float, "gap?": float},
    "outcomes?": list,
    "total_weight?": float,
    "from_summaries?": bool,
    "doubts": [str],
}
_ARRAYS = {
    "inclusion": "float columns",
    "means": "float columns",
    "leads?": "int columns",
    "level": "float chains draws",
    "sigma": "float chains draws",
    "dispersion?": "float chains draws",
    "forced": "int forced",
    "grouped": "int grouped",
    "correlations": "float grouped grouped",
    "coefficients/data": "float entries",
    "coefficients/indices": "int entries",
    "coefficients/indptr": "int ends",
}


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    encoding, posterior = result.encoding, result.posterior
    # Earlier releases can then open any fit that they could have made.
    settings = {n: a for n, a in asdict(result.settings).items() if (n, a) not in IMPLIED.items()}
    settings.pop("levels", None)
    header = {
        "family": FAMILY,
        **encoding.to_header(),
        "settings": settings,
        "levels": result.settings.levels,
        **{name: getattr(result, name) for name in _FACTS},
        **{name: fact for name in _OPTIONAL_FACTS if (fact := getattr(result, name))},
        "doubts": result.warnings,
    }
    arrays = {name: getattr(posterior, name) for name in _DENSE_FIELDS}
    arrays |= {n: a for n in _OPTIONAL_FIELDS if (a := getattr(posterior, n)) is not None}
    arrays |= {f"coefficients/{p}": getattr(posterior.coefficients, p) for p in _SPARSE_PARTS}
    return header, arrays


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    record, likelihood = header["record"], header["settings"].get("likelihood")
    if "models" not in record:
        check_header(
            record, {"sweeps": int} | ({"gap": float} if "standard_error" in record else {})
        )
    if likelihood == "bernoulli" and len(header.get("outcomes", ())) != 2:
        raise ValueError("its outcomes are missing")
    if (likelihood == "negative-binomial") != ("dispersion" in layouts):
        raise ValueError("its dispersion is missing, or of another likelihood")
    sizes = check_arrays(layouts, _ARRAYS, columns=check_encoding(header))
    check_filled(sizes, "columns", "chains", "draws")
    check_all_known(header, layouts, _ARRAYS)
    archive.check_expansion()


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`. Arrays that do not agree raise a `ValueError`."""
    encoding = Encoding.from_header(header)
    width, sigma = len(encoding.names), arrays["sigma"]
    parts = tuple(arrays[f"coefficients/{part}"] for part in _SPARSE_PARTS)
    coefficients = sparse.csr_array(parts, (sigma.size, width))
    coefficients.check_format(full_check=True)
    for name in "grouped", "forced", "leads":
        check_indices(name, arrays.get(name, np.zeros(0)), width)
    if coefficients.nnz != len(parts[0]):
        raise ValueError("its arrays do not agree in size")
    dense = {name: arrays[name] for name in _DENSE_FIELDS}
    dense |= {name: arrays[name] for name in _OPTIONAL_FIELDS if name in arrays}
    settings = Settings(**header["settings"], levels=header.get("levels", "apart"))
    facts = {name: header[name] for name in _FACTS}
    facts |= {name: header[name] for name in _OPTIONAL_FACTS if name in header}
    posterior = Posterior(coefficients=coefficients, **dense)
    return Result(encoding, posterior, settings, warnings=header["doubts"], **facts)
