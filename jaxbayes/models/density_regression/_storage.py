"""All that a density regression holds, and its form in a saved file. See docs/saved-fits.md."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jaxbayes.io._predictors import Encoding
from jaxbayes.models.density_regression._predictive import Experts
from jaxbayes.models.density_regression._settings import Settings
from jaxbayes.models.density_regression._standardise import Scaling

FAMILY = "density-regression"
KEPT_ROWS = 10_000
_ARRAYS = "weights", "ridges", "x", "y"
_FACTS = "y_label", "rows", "rows_dropped", "record", "doubts"


class Result(NamedTuple):
    """The first of `fits` is the one that is described, and `ridges` are its prior's.

    `x` and `y` are up to `KEPT_ROWS` of the rows, in the user's units.
    """

    encoding: Encoding
    scaling: Scaling
    settings: Settings
    fits: list[Experts]
    weights: np.ndarray
    ridges: np.ndarray
    x: np.ndarray
    y: np.ndarray
    y_label: str
    rows: int
    rows_dropped: int
    record: dict[str, Any]
    doubts: list[str]


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    header = {
        "family": FAMILY,
        **result.encoding.to_header(),
        "settings": asdict(result.settings),
        **{name: getattr(result, name) for name in _FACTS},
    }
    arrays = {name: getattr(result, name) for name in _ARRAYS}
    for index, fit in enumerate(result.fits):
        arrays |= {f"fits/{index}/{name}": values for name, values in fit._asdict().items()}
    return header, arrays | result.scaling._asdict()


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    fields: dict[str, Any] = {name: arrays[name] for name in _ARRAYS}
    result = Result(
        encoding=Encoding.from_header(header),
        scaling=Scaling(*(arrays[name] for name in Scaling._fields)),
        settings=Settings(**header["settings"]),
        fits=[
            Experts(*(arrays[f"fits/{index}/{name}"] for name in Experts._fields))
            for index in range(len(arrays["weights"]))
        ],
        **(fields | {name: header[name] for name in _FACTS}),
    )
    columns, width = len(result.encoding.names), len(result.scaling.used) + 1
    expected: list[tuple[np.ndarray, tuple]] = [(a, (columns + 1,)) for a in result.scaling]
    expected += [(result.x, (len(result.y), columns)), (result.ridges, (2, width))]
    for fit in result.fits:
        shapes = [(len(fit.rates), *[width] * axes) for axes in (1, 1, 2, 0, 0)]
        expected += zip(fit, shapes, strict=True)
    if not result.fits or any(values.shape != shape for values, shape in expected):
        raise ValueError("its arrays do not agree in size")
    return result
