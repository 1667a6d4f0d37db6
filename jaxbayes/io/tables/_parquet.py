"""The columns of a Parquet file, which keep their types."""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.parquet

from jaxbayes._errors import InputError
from jaxbayes.io._columns import LINE
from jaxbayes.io.tables._cells import tidy
from jaxbayes.io.tables._column import Cells, Column, as_cells
from jaxbayes.io.tables._content import Content, check_size
from jaxbayes.io.tables._numbers import Marks
from jaxbayes.io.tables._workbooks import as_text

_MOST_CELLS = 10**9
_MOST_DECIMALS, _SAMPLED = 8, 100


def read_parquet(content: Content, marks: Marks) -> list[Column]:
    """The names are line 1, as they would be in CSV."""
    try:
        frame = _read_frame(content)
    except InputError:
        raise
    except (pa.ArrowException, LookupError, OSError, TypeError, ValueError) as error:
        reason = str(error).strip().partition("\n")[0]
        raise InputError(f"{content.path} is a damaged Parquet file ({reason}).") from error
    if any(frame.index.names) or not pd.api.types.is_integer_dtype(frame.index):
        frame = frame.reset_index(allow_duplicates=True)
    lines = pd.RangeIndex(2, len(frame) + 2, name=LINE)
    return [
        Column(tidy(str(name)), lines, marks, partial(_cells, values), _typed(values))
        for name, values in frame.items()
    ]


def _read_frame(content: Content) -> pd.DataFrame:
    source = pa.OSFile(content.path) if content.held is None else pa.BufferReader(content.held)
    with source, pyarrow.parquet.ParquetFile(source, pre_buffer=False) as file:
        if (cells := file.metadata.num_rows * file.metadata.num_columns) > _MOST_CELLS:
            raise InputError(
                f"{content.path} has {cells:,} cells, and the limit is {_MOST_CELLS:,}. Give fewer "
                "rows or columns."
            )
        check_size(content.path, 8 * cells)
        table = file.read(use_pandas_metadata=True)
    return table.to_pandas(
        types_mapper=_kept_type, date_as_object=False, split_blocks=True, self_destruct=True
    )


def _kept_type(kind: pa.DataType) -> pd.ArrowDtype | None:
    """Floats would round long whole numbers, and Python's strings are slow."""
    kept = pa.types.is_integer, pa.types.is_string, pa.types.is_large_string
    return pd.ArrowDtype(kind) if any(test(kind) for test in kept) else None


def _typed(values: pd.Series) -> pd.Series | None:
    if values.dtype.kind in "mM":
        return values
    if values.dtype.kind not in "iuf":
        return None
    numbers = values.to_numpy(float, na_value=np.nan)
    return pd.Series(_as_typed_in(numbers) if values.dtype.itemsize == 4 else numbers, copy=False)


def _as_typed_in(numbers: np.ndarray) -> np.ndarray:
    """0.1 in single precision is 0.10000000149, which would hide that it was rounded."""

    def has_decimals(some: np.ndarray, decimals: int) -> bool:
        return np.array_equal(some.round(decimals).astype(np.float32), some, equal_nan=True)

    for decimals in range(_MOST_DECIMALS):
        if has_decimals(numbers[:_SAMPLED], decimals) and has_decimals(numbers, decimals):
            return numbers.round(decimals)
    return numbers


def _cells(values: pd.Series) -> Cells:
    if isinstance(values.dtype, pd.ArrowDtype):
        return pa.chunked_array(pa.array(values)).cast(pa.large_string()).fill_null("")
    distinct: Any
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:  # Lists and records cannot be hashed.
        codes, distinct = np.arange(len(values)), values
    # A missing value has the code -1.
    text = [*map(as_text, distinct.array), ""]
    return as_cells(text).take(codes % len(text))
