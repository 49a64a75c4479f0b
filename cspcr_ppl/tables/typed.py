"""From columns that a file stores with their types and value labels to a frame."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import integers_if_whole, read_numerals
from cspcr_ppl.runtime.spelling import fold, level_name, tidy
from cspcr_ppl.tables.grid import PADDING

_NUMBERS = ("integer", "floating", "mixed-integer-float", "empty")


@dataclass(frozen=True)
class TypedColumn:
    """A stored column, in which the values that the file declares missing are missing.

    `labels` maps values to their labels. `ordered` is true only if the file says that the labels
    have an order, since every labelled column has codes that can be sorted.
    """

    name: str
    values: pd.Series
    labels: Mapping[Any, str] = field(default_factory=dict)
    ordered: bool = False


def frame_from_columns(
    columns: list[TypedColumn], decimal: str | None, verbatim: set[str]
) -> pd.DataFrame:
    """The frame. Its ``attrs`` keep each labelled column's labels, by value as text."""
    if not columns or not len(columns[0].values):
        raise InputError("it has no rows of data. Export the table again.")
    names = [column.name.strip(PADDING) for column in columns]
    arrays, labels_by_name = [], {}
    for name, column in zip(names, columns, strict=True):
        labels = {level_name(k): tidy(text) for k, text in column.labels.items() if tidy(text)}
        if fold(name) in verbatim:
            arrays.append(_as_text(column.values))
        elif labels:
            arrays.append(_labelled(column, labels, decimal))
            labels_by_name[name] = labels
        else:
            arrays.append(_plain(column.values, decimal))
    frame = pd.DataFrame({k: values.array for k, values in enumerate(arrays)}, copy=False)
    frame.columns = pd.Index(names)
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    frame.attrs = {"value_labels": labels_by_name} if labels_by_name else {}
    return frame


def _as_text(values: pd.Series) -> pd.Series:
    try:
        codes, distinct = pd.factorize(values)
    except TypeError:
        return values  # A column of lists is refused only if the analysis uses it.
    texts = [level_name(value).strip(PADDING) for value in distinct.tolist()]
    return pa.array([*texts, ""]).take(codes % (len(texts) + 1)).to_pandas()


def _plain(values: pd.Series, decimal: str | None) -> pd.Series:
    """Numbers as numbers, even if they are stored as text, and other text trimmed."""
    kind = pd.api.types.infer_dtype(values)
    if kind in _NUMBERS and values.dtype in (object, np.float64):
        return pd.Series(integers_if_whole(values.to_numpy(float, na_value=np.nan)))
    if kind != "string":
        return values
    texts = pc.utf8_trim(pa.array(values.fillna("").tolist(), pa.large_string()), PADDING)
    encoded = texts.dictionary_encode()
    cells = read_numerals(encoded.dictionary).take(encoded.indices.to_numpy())
    mark = decimal or cells.own_mark()
    if mark and not (cells.words() | np.isnan(cells.under(mark)) & cells.numeric).any():
        return pd.Series(integers_if_whole(cells.under(mark)))
    return pc.if_else(cells.missing, None, texts).to_pandas()


def _labelled(column: TypedColumn, labels: dict[str, str], decimal: str | None) -> pd.Series:
    """Categories named by the labels, unless the labels only annotate a number."""
    plain = _plain(column.values, decimal)
    is_text = pd.api.types.infer_dtype(column.values) == "string"
    if not is_text and plain.dtype.kind not in "iuf":
        return plain
    # A label outranks a mark of a missing value: NA may be labelled "North America".
    stored = column.values.where(plain.notna() | column.values.isin(labels)) if is_text else plain
    codes, distinct = pd.factorize(stored, sort=True)
    values = [level_name(value) for value in distinct.tolist()]
    if plain.dtype.kind in "iuf" and not _are_codes(values, labels):
        return plain
    # Values that share a label are one category, as they are when the file is exported as text.
    merged, names = pd.factorize(pd.Series([labels.get(value, value) for value in values]))
    codes = np.append(merged, -1)[codes]
    return pd.Series(pd.Categorical.from_codes(codes, names, ordered=column.ordered))


def _are_codes(values: list[str], labels: dict[str, str]) -> bool:
    """Whether the numbers that occur stand for categories: all have labels, or nearly all."""
    n_labelled = sum(value in labels for value in values)
    # A count may be labelled "0", "1", … "8 or more", where only the last label says anything.
    n_named = sum(labels.get(value, value) != value for value in values)
    if 0 < n_named <= 2 and n_labelled - n_named > n_named:
        return False
    n_bare = len(values) - n_labelled
    return n_labelled > 0 and (n_bare == 0 or n_labelled >= max(3, 2 * n_bare))
