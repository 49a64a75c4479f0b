"""What the readers of files and the cleaners of frames both know about a column."""

import threading
from collections.abc import Mapping
from typing import Any

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

# This follows the stored number of a date or time that Python cannot hold. The rest of the table
# can then be used, and cleaning refuses the column as it does any column of dates.
OUT_OF_RANGE_SUFFIX = " (date or time out of range)"

# pandas swaps the process's warning filters for a moment whenever it looks up a type. Two threads
# that did so at once could leave the swap in place, so the readers take turns.
PANDAS_LOCK = threading.RLock()

_UNHELD = (ValueError, OverflowError, KeyError, pa.ArrowException)  # A KeyError is a time zone.


def value_labels(frame: pd.DataFrame, name: Any) -> Mapping[str, str]:
    """The labels that a column had in its file, if `read_table` kept any."""
    by_name = frame.attrs.get("value_labels")
    labels = by_name.get(name) if isinstance(by_name, Mapping) else None
    return labels if isinstance(labels, Mapping) else {}


def from_arrow(column: pa.Array | pa.ChunkedArray, **options: Any) -> pd.Series:
    """The column in pandas, with text for each date or time that Python cannot hold."""
    if pa.types.is_dictionary(kind := column.type):
        # Older Arrow needs signed codes.
        signed = pa.dictionary(pa.int32(), kind.value_type, kind.ordered)
        column = column.cast(kind.value_type if _has_times(kind) else signed)
    if not _has_times(kind):
        return column.to_pandas(**options)
    try:
        if pa.types.is_timestamp(column.type):  # pandas takes years that it cannot then show.
            pc.min_max(column).as_py()
        return column.to_pandas(**options)
    except _UNHELD:
        return pd.Series([_held(cell) for cell in column], dtype=object)


def _has_times(kind: pa.DataType) -> bool:
    if pa.types.is_dictionary(kind):
        return _has_times(kind.value_type)
    parts = (kind.field(k).type for k in range(kind.num_fields))
    return pa.types.is_temporal(kind) or any(map(_has_times, parts))


def _held(cell: pa.Scalar) -> object:
    try:
        return cell.as_py()
    except _UNHELD:
        return f"{getattr(cell, 'value', '…')}{OUT_OF_RANGE_SUFFIX}"
