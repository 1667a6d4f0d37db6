"""Export to ArviZ, whose interface changed at version 1."""

from collections.abc import Mapping
from typing import Any

import pandas as pd


def to_arviz(
    groups: Mapping[str, Any],
    dims: Mapping[str, list[str]],
    coords: Mapping[str, Any],
) -> Any:
    """An `InferenceData` under ArviZ 0.x and a `DataTree` under 1.x."""
    import arviz  # Slow to import, and few fits need it.

    # NetCDF cannot hold a time zone, so zoned dates go in UTC.
    coords = {
        name: values.tz_convert(None)
        if isinstance(values, pd.DatetimeIndex) and values.tz
        else values
        for name, values in coords.items()
    }
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(**groups, dims=dims, coords=coords)
    return arviz.from_dict(groups, dims=dims, coords=coords)
