"""Names of rows, such as subjects, in a form that a saved fit can hold and give back whole."""

from typing import Any

import numpy as np
import pandas as pd


def plain_labels(labels: pd.Index) -> pd.Index:
    """Numbers, dates, durations and text stay as they are. Any other name becomes text."""
    name = labels.name if isinstance(labels.name, str) else None
    if isinstance(labels, pd.RangeIndex):
        return labels.rename(name)
    if isinstance(labels.dtype, pd.DatetimeTZDtype):
        return labels.tz_convert("UTC").rename(name)
    if not isinstance(labels.dtype, np.dtype) or labels.dtype.kind == "O":
        labels = pd.Index(labels.tolist(), tupleize_cols=False)
    if isinstance(labels.dtype, np.dtype) and labels.dtype.kind in "biufmM":
        return labels.rename(name)
    return pd.Index([x if type(x) in (str, int) else str(x) for x in labels], name=name)


def pack_labels(key: str, labels: pd.Index) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """Plain labels, as a header entry and arrays."""
    zoned = isinstance(labels.dtype, pd.DatetimeTZDtype)
    values = (labels.tz_convert(None) if zoned else labels).to_numpy()
    if values.dtype.kind == "O":
        return {"name": labels.name, "text": values.tolist()}, {}
    return {"name": labels.name, "in_utc": zoned}, {key: values}


def unpack_labels(key: str, entry: dict[str, Any], arrays: dict[str, np.ndarray]) -> pd.Index:
    """The inverse of `pack_labels`."""
    labels = pd.Index(entry["text"] if "text" in entry else arrays[key], name=entry["name"])
    return labels.tz_localize("UTC") if entry.get("in_utc") else labels
