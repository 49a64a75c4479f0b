"""Keeping rows that have gaps: fill each gap, and mark that it was one."""

from collections.abc import Callable, Collection

import pandas as pd

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted

SUFFIX = " missing"
_GAP = "(missing)"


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
                list(dict.fromkeys([*unordered.cat.categories, _GAP]))
            ).fillna(_GAP)
        else:
            marker = f"{name}{SUFFIX}"
            if marker in frame or marker in taken:
                raise InputError(
                    f"The gaps in {quoted(name)} need a column named {quoted(marker)}, and there "
                    "is one already. Rename it or leave it out."
                )
            numbers = values.astype("Float64").astype(float)
            columns[name], indicators[marker] = numbers.fillna(fill(numbers)), gaps.astype(float)
    return pd.DataFrame({name: v.array for name, v in (columns | indicators).items()}, frame.index)


def _has_text(values: pd.Series) -> bool:
    return bool(pd.api.types.infer_dtype(values) in ("string", "mixed", "mixed-integer"))
