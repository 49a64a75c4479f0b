"""Other libraries' tables and columns as those of pandas."""

from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa

from cspcr_ppl.runtime.columns import from_arrow
from cspcr_ppl.runtime.errors import InputError, RustPanic, panics_as_errors
from cspcr_ppl.runtime.long_matrix import LONG_ROWS

_WIDE = 20


def as_frame(table: Any, what: str = "the table") -> pd.DataFrame:
    frame = as_pandas(table)
    if not isinstance(frame, pd.DataFrame):
        raise InputError(
            f"Expected a pandas DataFrame, or a polars or Arrow table, for {what}, got "
            f"{type(table).__name__}. read_table reads one from a file."
        )
    return frame


def plain_numbers(frame: pd.DataFrame, labels: Iterable[Any]) -> dict[Any, np.ndarray]:
    """As float64, those of the labelled columns that NumPy holds as integers or floats.

    They are taken all at once, since pandas' cost for each column would rule a wide table's time.
    A long table's are taken one by one, which copies none that is float64 already.
    """
    wanted, own = set(labels), frame.columns.tolist()
    places = [
        k
        for k, dtype in enumerate(frame.dtypes)
        if own[k] in wanted and isinstance(dtype, np.dtype) and dtype.kind in "iuf"
    ]
    if len(frame) > LONG_ROWS:
        return {own[k]: frame.iloc[:, k].to_numpy(float) for k in places}
    part = frame if len(places) == len(own) else frame.take(places, axis=1)
    return {own[k]: column for k, column in zip(places, part.to_numpy(float).T, strict=True)}


def frame_of(columns: dict[str, Any], index: pd.Index | None = None) -> pd.DataFrame:
    """A frame of the columns. If it is wide, its float64 arrays come first, and go in at once."""
    plain = {k: v for k, v in columns.items() if isinstance(v, np.ndarray) and v.dtype == float}
    if len(plain) < _WIDE:
        return pd.DataFrame(columns, index=index, copy=False)
    frame = pd.DataFrame(np.array(list(plain.values())).T, index, list(plain), copy=False)
    others = pd.DataFrame({k: v for k, v in columns.items() if k not in plain}, index=frame.index)
    return pd.concat([frame, others], axis=1)


def as_pandas(values: Any) -> Any:
    """A table or column of polars, Arrow or the like, with its names. Anything else is kept."""
    library = type(values).__module__.partition(".")[0]
    if library == "builtins" or isinstance(values, np.ndarray | pd.DataFrame | pd.Series):
        return values
    if library == "pyarrow":
        return _from_pyarrow(values)
    if not any(hasattr(values, name) for name in ("__arrow_c_stream__", "collect", "to_arrow")):
        return values
    try:
        with panics_as_errors():
            return _from_narwhals(values)
    except RustPanic as error:
        raise InputError(
            f"{library} could not hand over this {type(values).__name__} ({error}). Select only "
            "the columns that the analysis needs."
        ) from None


def _from_narwhals(values: Any) -> Any:
    import narwhals as nw

    wrapped = nw.from_native(values, pass_through=True, allow_series=True)
    if isinstance(wrapped, nw.LazyFrame):
        wrapped = wrapped.collect()
    if isinstance(wrapped, nw.Series):
        return _column(wrapped).rename(wrapped.name or None)
    if isinstance(wrapped, nw.DataFrame):
        return pd.DataFrame({column.name: _column(column) for column in wrapped.iter_columns()})
    return values


def _column(column: Any) -> pd.Series:
    import narwhals as nw

    if column.dtype.is_temporal() or column.dtype.is_nested():
        return from_arrow(column.to_arrow(), date_as_object=False)
    try:
        values = column.to_pandas()
    except pa.ArrowInvalid:  # Arrow has no integers of 128 bits.
        return pd.Series(column.to_list(), dtype=object)
    if column.dtype != nw.Categorical:
        return values
    # polars may list the categories of all its columns, in the order in which it met them.
    used = values.cat.remove_unused_categories()
    return used.cat.reorder_categories(used.cat.categories.sort_values(), ordered=False)


def _from_pyarrow(values: Any) -> Any:
    if isinstance(values, pa.RecordBatchReader):
        values = values.read_all()
    if isinstance(values, pa.Array | pa.ChunkedArray):
        return from_arrow(values)
    if not isinstance(values, pa.Table | pa.RecordBatch):
        return values
    # Each named column stays a column, even if pandas once held it as an index.
    names = values.schema.names
    kept = [k for k, name in enumerate(names) if not name.startswith("__index_level_")]
    frame = pd.DataFrame({k: _from_pyarrow(values.column(k)) for k in kept})
    return frame.set_axis([names[k] for k in kept], axis="columns")
