"""Rows that the source cannot speak for, and rows that have gaps in Z or V."""

import numpy as np
import pandas as pd
from scipy import linalg

from cspcr_ppl.data.encoding import level_name
from cspcr_ppl.data.gaps import SUFFIX, mark_gaps
from cspcr_ppl.data.spelling import listing, quoted, row_name
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError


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


def needless_indicators(indicators: pd.DataFrame) -> list[str]:
    """Those that mark no row, or the same rows as an earlier one."""
    seen, needless = {np.zeros(len(indicators)).tobytes()}, []
    for name, values in indicators.items():
        pattern = values.to_numpy().tobytes()
        if pattern in seen:
            needless.append(str(name))
        seen.add(pattern)
    return needless


def unseen_gaps(names: list[str], filled: pd.DataFrame, tested: np.ndarray) -> np.ndarray:
    """Rows whose gaps in the named columns are no linear combination of the tested rows' gaps.

    The source cannot say what Y is like in such a row.
    """
    gaps = filled[[name for name in names if name in filled]].to_numpy(dtype=float)
    design = np.c_[np.ones(len(gaps)), gaps]
    blind = linalg.null_space(design[tested].T @ design[tested], 1e-10)
    return np.abs(design @ blind).max(axis=1, initial=0) > 1e-6


def unseen_values(values: pd.Series, tested: np.ndarray) -> np.ndarray:
    """Rows with a category that no tested row has."""
    return ~values.isin(values[tested].unique()).to_numpy()


def describe_unseen(table: pd.DataFrame, unseen: dict[str, np.ndarray], gaps: list[str]) -> str:
    """The categories that the rows in `unseen` have. The columns named in `gaps` are indicators."""
    parts = [
        (f"gaps in {quoted(name.removesuffix(SUFFIX))}" if name in gaps else name)
        if name in gaps or name not in table
        else f"{quoted(name)} = {listing([level_name(v) for v in table[name][rows].unique()], 3)}"
        for name, rows in unseen.items()
    ]
    return "; ".join(parts[:4]) + "; …" * (len(parts) > 4)


def check_few_unseen(rows: pd.Series, share: float, what: str) -> None:
    """`rows` marks the target's rows in categories that the source lacks."""
    if share > limits.MAX_UNCOVERED:
        raise InputError(
            f"{share:.0%} of the target has a category that the source lacks ({what}), as in "
            f"{row_name(rows.index, int(rows.argmax()))}, and no source row can stand for it. "
            "Check that both tables spell it alike. Then merge that category, leave the column "
            "out, or drop those rows from the target."
        )
