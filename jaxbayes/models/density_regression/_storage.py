"""A density regression's form in a saved file. docs/saved-fits.md is the contract."""

from dataclasses import asdict
from typing import Any

import numpy as np

from jaxbayes.io._archive import Archive
from jaxbayes.io._forms import (
    ENCODING,
    check_all_known,
    check_arrays,
    check_encoding,
    check_filled,
    check_header,
    form_of,
)
from jaxbayes.io._predictors import Encoding
from jaxbayes.models.density_regression._data import Scaling
from jaxbayes.models.density_regression._predictive import Experts
from jaxbayes.models.density_regression._result import FAMILY, Result
from jaxbayes.models.density_regression._settings import PRIOR_RANGES, Settings
from jaxbayes.models.density_regression._support import IDENTITY, SUPPORTS, Link

_ARRAYS = "weights", "ridges", "x", "y"
_FACTS = "y_label", "rows", "rows_dropped", "record"
_HEADER = {
    **ENCODING,
    "settings": form_of(Settings) | {"support?": set(SUPPORTS)},
    "y_label": str,
    "rows": int,
    "rows_dropped": int,
    "record": {"elbo": float, "most_tried": int},
    "doubts": [str],
    "link?": {"shift": float, "knee": float},
}
_FORMS = {
    "weights": "float fits",
    "ridges": "float two terms",
    "x": "float rows columns",
    "y": "float rows",
    "origins": "float columns_and_y",
    "scales": "float columns_and_y",
}
_AXES_OF_AN_EXPERT = dict(
    zip(Experts._fields, ["terms", "terms", "terms terms", "", ""], strict=True)
)


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a saved fit."""
    # An option that was not set is left out, so that earlier releases can open the file.
    unset = PRIOR_RANGES.keys() - result.settings.prior_numbers.keys()
    link = {"link": {"shift": result.link.shift, "knee": result.link.knee}}
    if result.link == IDENTITY:
        unset, link = unset | {"support"}, {}
    header = {
        "family": FAMILY,
        **result.encoding.to_header(),
        "settings": {name: a for name, a in asdict(result.settings).items() if name not in unset},
        **{name: getattr(result, name) for name in _FACTS},
        "doubts": result.warnings,
        **link,
    }
    arrays = {name: getattr(result, name) for name in _ARRAYS}
    for index, fit in enumerate(result.fits):
        arrays |= {f"fits/{index}/{name}": values for name, values in fit._asdict().items()}
    return header, arrays | result.scaling._asdict()


def check(archive: Archive) -> None:
    """Raise a `ValueError` unless the header and the arrays' layouts are those of a fit."""
    header, layouts = archive.header, archive.layouts
    check_header(header, _HEADER)
    if ("link" in header) == (header["settings"].get("support", "real") == "real"):
        raise ValueError("its support does not agree with its link")
    columns = check_encoding(header)
    sizes = check_arrays(layouts, _FORMS, two=2, columns=columns, columns_and_y=columns + 1)
    # A file that claims more fits than it has arrays fails at the first that it lacks.
    numbers = range(min(sizes["fits"], len(layouts)))
    forms = {
        f"fits/{number}/{name}": f"float experts_{number} {axes}"
        for number in numbers
        for name, axes in _AXES_OF_AN_EXPERT.items()
    }
    sizes = check_arrays(layouts, forms, **sizes)
    check_filled(sizes, "fits", "rows", *(f"experts_{number}" for number in numbers))
    check_all_known(header, layouts, _FORMS | forms)
    # The indicators of text with many levels are nearly all 0.
    archive.check_expansion(repetitive=["x"])


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    """The inverse of `pack`. Arrays that do not agree raise a `ValueError`."""
    fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    settings = Settings(**header["settings"])
    result = Result(
        encoding=Encoding.from_header(header),
        scaling=Scaling(*(arrays[name] for name in Scaling._fields)),
        settings=settings,
        link=_link(settings.support, header),
        fits=[
            Experts(*(arrays[f"fits/{index}/{name}"] for name in Experts._fields))
            for index in range(len(arrays["weights"]))
        ],
        warnings=header["doubts"],
        **(fields | {name: header[name] for name in _FACTS}),
    )
    if result.ridges.shape[1] != len(result.scaling.used) + 1:
        raise ValueError("its arrays do not agree in size")
    return result


def _link(support: str, header: dict[str, Any]) -> Link:
    if support == "real":
        return IDENTITY
    link = Link(support, float(header["link"]["shift"]), float(header["link"]["knee"]))
    if not (link.shift >= 0 and link.knee > 0):
        raise ValueError("its support is not known")
    return link
