"""The columns of two tables that say how their rows were sampled and followed."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.data.sampling import (
    check_several_clusters,
    check_times,
    read_clusters,
    read_events,
    read_weights,
)
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column, find_optional, quoted
from cspcr_ppl.tables.numerals import read_numerals

Labels = tuple[Any, Any]  # of one column in the source and in the target; None where it is absent


def find_sampling(
    source: pd.DataFrame, target: pd.DataFrame, names: Mapping[str, Any]
) -> dict[str, Labels]:
    """By role. Clusters and weights may be in either table, and only the source needs events."""
    found = {}
    for role, name in names.items():
        if name is None:
            continue
        if not np.isscalar(name):
            raise InputError(f"{role} must be the name of one column, got {type(name).__name__}.")
        in_source, in_target = find_optional(source, name), find_optional(target, name)
        if in_source is None and (in_target is None or role == "event"):
            find_column(source, name, table="the source table")  # which says what is there
        found[role] = in_source, in_target
    return found


def clean_sampling(role: str, values: pd.Series) -> pd.Series:
    """A cluster is a label, so it is never read as a number or a date. It can only be missing."""
    if role != "cluster":
        return clean_column(values)
    if values.dtype.kind in "biuf":
        return values
    import pyarrow as pa

    codes, labels = pd.factorize(values)
    texts = [str(label).strip().encode("utf-8", "backslashreplace") for label in labels]
    absent = read_numerals(pa.array(texts, pa.large_string())).missing
    return values.astype(object).mask(np.append(absent, True)[codes])


def check_sampling(
    columns: dict[str, pd.Series], found: dict[str, Labels], y: pd.Series, in_target: np.ndarray
) -> pd.DataFrame:
    """The checked values by role, over the rows in use. They are missing where a table has none."""
    checked = pd.DataFrame(index=y.index)
    sides = (~in_target, in_target)
    for role, values in columns.items():
        given = [rows for rows, label in zip(sides, found[role], strict=True) if label is not None]
        if role == "cluster":
            present = np.any(given, axis=0)
            clusters, codes = read_clusters(values[present]), np.full(len(values), -1)
            codes[present] = clusters.codes
            checked[role] = pd.Categorical.from_codes(codes, clusters.categories)
            for rows in given:
                check_several_clusters(values[rows], checked[role].array[rows])
            continue
        numbers = np.full(len(values), np.nan)
        if role == "row_weights":
            for rows in given:
                numbers[rows] = read_weights(values[rows])
        else:
            # The target needs no outcomes, so there a time without its event is just not one.
            timed = y.notna().to_numpy() & (~in_target | values.notna().to_numpy())
            if isinstance(y.dtype, pd.CategoricalDtype):
                raise InputError(
                    f"With `event`, Y is a follow-up time, but {quoted(y.name)} holds categories."
                )
            check_times(y[timed])
            numbers[timed] = read_events(values[timed])
        checked[role] = numbers
    return checked
