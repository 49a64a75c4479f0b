"""Two populations' tables as one cleaned table, with every row accounted for."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Names, resolve_roles
from cspcr_ppl.data.encoding import level_name
from cspcr_ppl.data.spelling import find_column
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.columns import clean_column, row_name

POPULATIONS = ("source", "target")


@dataclass(frozen=True)
class Pair:
    """The usable rows of both populations.

    Attributes
    ----------
    table : DataFrame
        The rows with X, Z and V complete, indexed by population and original label.
    roles : dict
        The names of each role's columns in `table`.
    numbers : array
        Each row's label in its own frame if that is an integer, and otherwise its position there.
    in_target : array of bool
        Which rows are the target's.
    rows : dict
        How many rows were given and left out, and for which columns.
    notes : list of str
        What was guessed, merged or left out, for the user.
    """

    table: pd.DataFrame
    roles: dict[str, list[str]]
    numbers: np.ndarray
    in_target: np.ndarray
    rows: dict[str, int]
    notes: list[str]


def pair_tables(
    source: pd.DataFrame, target: pd.DataFrame, roles: dict[str, Names], categorical: Sequence[str]
) -> Pair:
    """Clean each column over both populations at once, so that they share its categories."""
    for role in "xy":
        if roles[role] is None or not np.isscalar(roles[role]):
            raise InputError(f"{role} must be the name of one column, got {roles[role]!r}.")
    source_labels = resolve_roles(source, roles, "the source table")
    target_labels = resolve_roles(target, {**roles, "y": None}, "the target table")
    target_labels["y"] = [_find_outcome(target, source_labels["y"][0])]
    for name, frame in zip(POPULATIONS, (source, target), strict=True):
        if not len(frame):
            raise InputError(f"The {name} population is empty: it has no rows.")
        limits.check_limit(
            f"The number of {name} rows", len(frame), limits.MAX_ROWS, "Use a subset."
        )
    limits.check_limit(
        "The number of columns in Z", len(source_labels["z"]), limits.MAX_Z_COLUMNS, "Select some."
    )
    limits.check_limit(
        "The number of columns in V", len(source_labels["v"]), limits.MAX_V_COLUMNS, "Select some."
    )

    categorical_labels = {
        find_column(source, name, table="the source table") for name in categorical
    }
    notes = [*source.attrs.get("notes", []), *target.attrs.get("notes", [])]
    index = pd.concat({"source": _row_labels(source), "target": _row_labels(target)}).index
    columns = {}
    for role in roles:
        for label, target_label in zip(source_labels[role], target_labels[role], strict=True):
            absent = pd.Series(np.nan, index=target.index)
            joined = _stack(source[label], absent if target_label is None else target[target_label])
            cleaned = clean_column(joined.set_axis(index).rename(str(label)))
            notes += cleaned.attrs.get("notes", [])
            if label in categorical_labels:
                cleaned = cleaned.astype("category")
            columns[str(label)] = cleaned.array
    table = pd.DataFrame(columns, index=index)
    names = {role: [str(label) for label in labels] for role, labels in source_labels.items()}
    in_target = np.repeat([False, True], [len(source), len(target)])
    missing = table[names["x"] + names["z"] + names["v"]].isna()
    kept = ~missing.any(axis=1).to_numpy()
    rows: dict[str, int] = {}
    for name, members in zip(POPULATIONS, (~in_target, in_target), strict=True):
        rows |= _count_rows(name, missing[members], notes)
    numbers = np.concatenate([_row_numbers(source), _row_numbers(target)])
    pair = Pair(
        table[kept], names, numbers[kept], in_target[kept], rows, list(dict.fromkeys(notes))
    )
    for role in "xzv":
        for name in names[role]:
            _check_categories(pair.table[name], pair.in_target)
    return pair


def _find_outcome(target: pd.DataFrame, name: Any) -> Any:
    """The label of the target's Y, or None, since a target needs no outcomes."""
    folded = [str(label).strip().casefold() for label in target.columns]
    if str(name).strip().casefold() not in folded:
        return None
    return find_column(target, name, table="the target table")


def _row_numbers(frame: pd.DataFrame) -> np.ndarray:
    return frame.index.to_numpy() if frame.index.dtype.kind in "iu" else np.arange(len(frame))


def _row_labels(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(0, index=frame.index.to_flat_index())


def _stack(first: pd.Series, second: pd.Series) -> pd.Series:
    """Stack two columns. pandas would drop categories, and their order, unless both agree."""
    parts = [part.reset_index(drop=True) for part in (first, second)]
    typed = [part.dtype for part in parts if isinstance(part.dtype, pd.CategoricalDtype)]
    if not typed:
        same = first.dtype == second.dtype or all(part.dtype.kind in "iuf" for part in parts)
        return pd.concat(parts if same else [part.astype(object) for part in parts])
    joined = pd.concat([part.astype(object) for part in parts])
    widest = max(typed, key=lambda dtype: len(dtype.categories))
    if joined.dropna().isin(widest.categories).all():
        return joined.astype(widest)
    return joined.astype("category")


def _count_rows(population: str, missing: pd.DataFrame, notes: list[str]) -> dict[str, int]:
    """Count and note the rows left out, given which cells are missing. Refuse too few rows."""
    by_column = {name: int(count) for name, count in missing.sum().items() if count}
    left_out = int(missing.any(axis=1).sum())
    causes = ", ".join(f"{name!r} in {count}" for name, count in by_column.items())
    if len(missing) - left_out < limits.MIN_FIT_ROWS:
        raise InputError(
            f"The {population} has too few rows: {len(missing) - left_out} complete, of at least "
            f"{limits.MIN_FIT_ROWS}."
            + (f" Missing are {causes} of its {len(missing)}." if causes else "")
        )
    if left_out:
        notes.append(
            f"Left out {left_out} of {len(missing)} {population} rows; missing are {causes}."
        )
    rows = {f"{population} rows": len(missing), f"{population} rows left out": left_out}
    return rows | {f"{population} rows missing {name}": count for name, count in by_column.items()}


def _check_categories(values: pd.Series, in_target: np.ndarray) -> None:
    """Refuse a column that looks like an ID, or has a category that only the target has."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return
    count = values.nunique()
    if count > limits.MAX_CATEGORIES or count > max(len(values) / 4, 10):
        raise InputError(
            f"Column {values.name!r} has {count} categories in {len(values)} rows, like "
            f"an ID or free text (the limit is {limits.MAX_CATEGORIES}, or a quarter of the rows). "
            "Leave it out, or merge its categories."
        )
    unseen = ~values.isin(values[~in_target].unique()).to_numpy()
    if unseen.any():
        row = int(unseen.argmax())
        raise InputError(
            f"Column {values.name!r} has the category {level_name(values.iloc[row])!r} in "
            f"{row_name(values.index, row)}, which the source lacks, so no source row can stand "
            "for it. Merge that category, or drop its rows from the target."
        )
