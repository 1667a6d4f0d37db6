"""All that a deconvolution holds, and its form in a saved file. See docs/saved-fits.md."""

from dataclasses import asdict
from typing import Any, NamedTuple

import numpy as np

from jaxbayes.io._labels import pack_labels, unpack_labels
from jaxbayes.models.deconvolution._density import Mixtures, Tabulated
from jaxbayes.models.deconvolution._input import Measurements
from jaxbayes.models.deconvolution._noise import Noise
from jaxbayes.models.deconvolution._settings import Settings
from jaxbayes.models.deconvolution._subjects import Subjects

FAMILY = "deconvolution"


class Result(NamedTuple):
    """`measurements` are in the user's units, and always have an sd. The rest is standardised."""

    measurements: Measurements
    density: Mixtures | Tabulated
    noise: Noise
    settings: Settings
    origin: float
    scale: float
    error_estimated: bool
    record: dict[str, Any]
    doubts: list[str]

    @property
    def subjects(self) -> Subjects:
        y, sd, counts = self.measurements[:3]
        assert sd is not None
        return Subjects((y - self.origin) / self.scale, np.asarray(sd / self.scale), counts)


def pack(result: Result) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    data, noise = result.measurements, result.noise
    names, name_arrays = pack_labels("subjects", data.subjects)
    header = {
        "family": FAMILY,
        "y_label": data.label,
        "rows_dropped": data.rows_dropped,
        "subjects": names,
        "error_kind": noise.kind,
        "settings": asdict(result.settings),
        **{name: getattr(result, name) for name in Result._fields[4:]},
    }
    groups = {
        "data": {"y": data.y, "sd": data.sd, "counts": data.counts},
        "density": result.density._asdict(),
        "error": {"knots": noise.knots, "log_factors": noise.log_factors},
        "error/shape": {} if noise.shape is None else noise.shape._asdict(),
    }
    arrays = {f"{group}/{name}": a for group, parts in groups.items() for name, a in parts.items()}
    return header, arrays | name_arrays


def unpack(header: dict[str, Any], arrays: dict[str, np.ndarray]) -> Result:
    def read(kind: Any, group: str) -> Any:
        parts = [arrays[f"{group}/{name}"] for name in kind._fields]
        _require({part.shape for part in parts} == {parts[0].shape})
        _require(parts[0].ndim == (3 if kind is Mixtures else 1))
        return kind(*parts)

    y, sd, counts = (arrays[f"data/{name}"] for name in ("y", "sd", "counts"))
    names = unpack_labels("subjects", header["subjects"], arrays)
    knots, log_factors = arrays["error/knots"], arrays["error/log_factors"]
    _require(y.shape == (counts.sum(),) and sd.shape in ((), y.shape) and len(names) == len(counts))
    _require(log_factors.shape[2:] == knots.shape)
    shape = read(Mixtures, "error/shape") if header["error_kind"] == "unknown" else None
    return Result(
        Measurements(y, sd, counts, names, header["y_label"], header["rows_dropped"]),
        read(Tabulated if "density/grid" in arrays else Mixtures, "density"),
        Noise(header["error_kind"], shape, knots, log_factors),
        Settings(**header["settings"]),
        *(header[name] for name in Result._fields[4:]),
    )


def _require(holds: bool) -> None:
    if not holds:
        raise ValueError("its arrays do not agree in size")
