"""Rows that the source cannot speak for, and rows that have gaps in Z or V."""

import numpy as np
import pandas as pd
from scipy import linalg

from cspcr_ppl.data.gaps import SUFFIX, mark_gaps
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import level_name, listing, quoted, row_name

_LEAST_GAPS = 10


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


def unseen_values(values: pd.Series, tested: np.ndarray) -> np.ndarray:
    """Rows with a category that no tested row has."""
    return ~values.isin(values[tested].unique()).to_numpy()


def describe_unseen(table: pd.DataFrame, unseen: dict[str, np.ndarray]) -> str:
    """The categories that the rows in `unseen` have."""
    parts = [
        f"{quoted(name)} = {listing([level_name(v) for v in table[name][rows].unique()], 3)}"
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
