"""Turning the arrays and frames that users give into checked float64 codes."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.data.frames import as_pandas, plain_numbers
from cspcr_ppl.data.labelled import restore_numbers
from cspcr_ppl.data.schema import Block, Column
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.arrays import aligned_empty
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.long_matrix import LONG_ROWS
from cspcr_ppl.runtime.spelling import level_name

_NUMERIC_KINDS = {"integer", "floating", "mixed-integer-float", "boolean", "decimal"}


def encode(values: Any, role: str) -> tuple[Block, np.ndarray]:
    """Return the role's columns and a fresh (rows, columns) array of their codes."""
    values = as_pandas(values)
    if isinstance(values, Mapping):
        columns = {k: v if _is_finite(v) else as_series(v, str(k)) for k, v in values.items()}
        return _encode_columns(columns, role)
    if isinstance(values, pd.DataFrame):
        if values.columns.has_duplicates:
            name = values.columns[values.columns.duplicated()][0]
            raise InputError(f"Column {name!r} appears twice in {role.upper()}; keep one.")
        numbers = plain_numbers(values, values.columns)
        return _encode_columns(
            {
                name: numbers[name] if _is_finite(numbers.get(name)) else values[name]
                for name in values.columns.tolist()
            },
            role,
        )
    if isinstance(values, pd.Series | pd.Categorical):
        series = pd.Series(values)
        name = role if series.name is None else series.name
        block, codes = _encode_columns({name: series}, role)
        return Block(block.columns, named=series.name is not None, flat=True), codes
    array = _as_array(values, role)
    if array.ndim not in (1, 2):
        raise InputError(f"{role} must be a vector or a matrix of rows, got shape {array.shape}.")
    matrix = array[:, None] if array.ndim == 1 else array
    check_size(role, *matrix.shape)
    block = Block.unnamed(role, matrix.shape[1], flat=array.ndim == 1)
    # Finite numbers need no work by column. Anything else is encoded, or refused, by name below.
    if matrix.dtype.kind in "biuf":
        codes = aligned_empty(matrix.shape)
        codes[...] = matrix
        if np.isfinite(codes).all():
            return block, codes
    columns = {name: pd.Series(matrix[:, k]) for k, name in enumerate(block.names)}
    encoded, codes = _encode_columns(columns, role)
    return Block(encoded.columns, named=False, flat=block.flat), codes


def _is_finite(values: Any) -> bool:
    """Whether it is a plain vector of finite floats, which needs no more checks."""
    is_plain = type(values) is np.ndarray and values.ndim == 1 and values.dtype == float
    return is_plain and bool(np.isfinite(values).all())


def _as_array(values: Any, name: str) -> np.ndarray:
    if np.ma.is_masked(values):
        row = np.argwhere(np.ma.getmaskarray(values))[0][0]
        raise InputError(f"{name} has a masked value in row {row}. Drop or impute such rows.")
    try:
        array = np.asarray(values)
    except ValueError as error:
        raise InputError(f"{name} must have the same number of values in each row.") from error
    # NumPy would turn the NaN in a list of words into the word "nan".
    return np.asarray(values, dtype=object) if array.dtype.kind == "U" else array


def as_series(values: Any, name: str) -> pd.Series:
    values = as_pandas(values)
    if isinstance(values, pd.Series | pd.Categorical):
        return pd.Series(values)
    array = _as_array(values, name)
    if array.ndim != 1 and array.shape[1:] != (1,):
        raise InputError(f"Column {name!r} must be a vector, got shape {array.shape}.")
    return pd.Series(array.ravel())


def check_size(role: str, rows: int, width: int) -> None:
    most = {"z": limits.MAX_Z_COLUMNS, "x": limits.MAX_X_COLUMNS, "v": limits.MAX_V_COLUMNS}
    widest = most.get(role)
    if (widest is None and width != 1) or (role == "x" and not width):
        raise InputError(f"{role} must be one column, got shape {(rows, width)}.")
    what = f"The number of columns in {role.upper()}, with one for each category,"
    limits.check_limit(what, width, widest or 1, "Select or combine columns.")
    limits.check_limit("The number of rows", rows, limits.MAX_ROWS, "Use a random subset.")
    limits.check_limit(
        f"Rows times columns in {role.upper()}", rows * width, limits.MAX_CELLS, "Use fewer."
    )


def _encode_columns(
    columns: dict[Any, pd.Series | np.ndarray], role: str
) -> tuple[Block, np.ndarray]:
    """A column that comes as an array is known to hold finite numbers."""
    lengths = {str(name): len(series) for name, series in columns.items()}
    if len(set(lengths.values())) > 1 or len(lengths) < len(columns):
        raise InputError(
            f"The columns of {role.upper()} must have distinct names and one length, got {lengths}."
        )
    rows = max(lengths.values(), default=0)
    check_size(role, rows, len(columns))
    shape = rows, len(columns)
    codes = np.empty(shape, order="F") if rows > LONG_ROWS else aligned_empty(shape)
    described = []
    for k, (name, series) in enumerate(columns.items()):
        column, codes[:, k] = _encode_column(series, str(name), role)
        described.append(column)
    block = Block(tuple(described))
    if role == "z":
        check_size(role, rows, len(block.design_names))
    return block, codes


def _encode_column(
    series: pd.Series | np.ndarray, name: str, role: str
) -> tuple[Column, np.ndarray]:
    if isinstance(series, np.ndarray):
        return Column(name), series
    where = f"Column {name!r} of {role.upper()}"
    if series.dtype == np.float64 and np.isfinite(numbers := series.to_numpy()).all():
        return Column(name), numbers
    _refuse_rows(series, series.isna().to_numpy(), f"{where} has a missing value")
    series = restore_numbers(series.rename(name), notes=[])
    kind = pd.api.types.infer_dtype(series)
    if kind in _NUMERIC_KINDS or series.empty:
        # Python's own numbers may be too large for a float.
        numbers = (clean_column(series) if series.dtype == object else series).to_numpy(float)
        _refuse_rows(series, ~np.isfinite(numbers), f"{where} has an infinite value")
        return Column(name), numbers
    if kind not in ("string", "categorical"):
        raise InputError(
            f"{where} must hold numbers, booleans or text categories, got {kind} values such as "
            f"{series.iloc[0]!r}. Convert it to one of these."
        )
    categories = pd.Categorical(series)
    # Declared categories that no row uses still count, so that populations can share them.
    levels = tuple(map(level_name, categories.categories))
    limits.check_limit(
        f"The number of categories in column {name!r}",
        len(levels),
        limits.MAX_CATEGORIES,
        "If it holds numbers, convert it; if it is an ID, leave it out; otherwise merge some.",
    )
    return Column(name, levels, bool(categories.ordered)), categories.codes


def _refuse_rows(series: pd.Series, bad: np.ndarray, problem: str) -> None:
    if bad.any():
        raise InputError(
            f"{problem} in row {series.index[bad.argmax()]} ({bad.sum()} of {len(bad)} rows). "
            "Drop or impute those rows first."
        )
