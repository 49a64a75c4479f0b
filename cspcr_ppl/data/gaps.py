"""Keeping rows that have gaps, or missing values: fill each, and mark that it was one."""

from collections.abc import Callable, Collection
from numbers import Real

import numpy as np
import pandas as pd
from scipy import linalg

from cspcr_ppl.data.cleaning import clean_column
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted

SUFFIX = " missing"
_MISSING_CATEGORY = "(missing)"
_LEAST_GAPS = 10  # With fewer gaps in V, the source cannot show what a gap does to Y.


def mark_gaps(
    frame: pd.DataFrame, fill: Callable[[pd.Series], float], taken: Collection[str] = ()
) -> pd.DataFrame:
    """The frame without gaps, and after its own columns, an indicator for each number that had any.

    Among categories a gap becomes one more category, which needs no indicator.
    """
    columns, indicators = {}, {}
    for name, values in frame.items():
        gaps = values.isna()
        if not gaps.any():
            columns[name] = values
        elif isinstance(values.dtype, pd.CategoricalDtype) or _has_text(values):
            unordered = values.astype("category").cat.as_unordered()
            columns[name] = unordered.cat.set_categories(
                list(dict.fromkeys([*unordered.cat.categories, _MISSING_CATEGORY]))
            ).fillna(_MISSING_CATEGORY)
        else:
            marker = f"{name}{SUFFIX}"
            if marker in frame or marker in taken:
                raise InputError(
                    f"The gaps in {quoted(name)} need a column named {quoted(marker)}, and there "
                    "is one already. Rename it or leave it out."
                )
            numbers = clean_column(values)
            columns[name], indicators[marker] = numbers.fillna(fill(numbers)), gaps.astype(float)
    return pd.DataFrame({name: v.array for name, v in (columns | indicators).items()}, frame.index)


def _has_text(values: pd.Series) -> bool:
    """Whether it holds words, and beside them at most numbers."""
    kind = pd.api.types.infer_dtype(values)
    if kind in ("mixed", "mixed-integer"):
        return all(isinstance(value, str | Real) for value in values.dropna())
    return bool(kind == "string")


def indicate_gaps(
    table: pd.DataFrame, roles: dict[str, list[str]]
) -> tuple[pd.DataFrame, dict[str, list[str]]]:
    """The table with Z and V filled by their medians, and its roles with the indicators."""
    roles = dict(roles)
    for role in "zv":
        marked = mark_gaps(table[roles[role]], _median, table.columns)
        table = table.assign(**{name: values.array for name, values in marked.items()})
        roles[role] = list(marked)
    return table, roles


def _median(values: pd.Series) -> float:
    """One of the column's own values, so that a count stays a count."""
    if values.isna().all():
        raise InputError(f"Column {quoted(values.name)} is empty in every row. Leave it out.")
    return float(values.quantile(0.5, interpolation="lower"))


def indicators_among(names: list[str], filled: pd.DataFrame) -> list[str]:
    markers = {f"{name}{SUFFIX}" for name in filled}
    return [name for name in names if name in markers]


def needless_indicators(of_z: pd.DataFrame, of_v: pd.DataFrame, tested: np.ndarray) -> list[str]:
    """Those that earlier ones determine, and those of V whose effect on Y the source cannot show.

    Such gaps are left to their imputation. Z's indicators need only be held fixed.
    """
    needless, kept = [], [np.ones(len(tested))]
    for indicators, rows, least in ((of_z, slice(None), 0.0), (of_v, tested, _LEAST_GAPS)):
        axes = linalg.orth(np.column_stack(kept)[rows])
        for name, values in indicators.items():
            rest = values.to_numpy()[rows] - axes @ (values.to_numpy()[rows] @ axes)
            if rest @ rest <= least + 1e-6:
                needless.append(str(name))
            else:
                kept.append(values.to_numpy())
                axes = np.c_[axes, rest / np.linalg.norm(rest)]
    return needless
