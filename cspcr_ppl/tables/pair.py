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
    """`table` has the rows with X, Z and V complete, indexed by population and original label."""

    table: pd.DataFrame
    roles: dict[str, list[str]]
    numbers: np.ndarray  # each row's label in its own frame if that is an integer, else its place
    in_target: np.ndarray
    rows: dict[str, int]
    notes: list[str]


def pair_tables(
    source: pd.DataFrame, target: pd.DataFrame, roles: dict[str, Names], categorical: Sequence[str]
) -> Pair:
    for role in "xy":
        if roles[role] is None or not np.isscalar(roles[role]):
            raise InputError(f"{role} must be the name of one column, got {roles[role]!r}.")
    ours = resolve_roles(source, roles, "the source table")
    theirs = resolve_roles(target, {**roles, "y": None}, "the target table")
    theirs["y"] = [_optional(target, ours["y"][0])]
    for name, frame in zip(POPULATIONS, (source, target), strict=True):
        if not len(frame):
            raise InputError(f"The {name} population is empty: it has no rows.")
        limits.check_limit(
            f"The number of {name} rows", len(frame), limits.MAX_ROWS, "Use a subset."
        )
    limits.check_limit(
        "The number of columns in Z", len(ours["z"]), limits.MAX_Z_COLUMNS, "Select some."
    )
    limits.check_limit(
        "The number of columns in V", len(ours["v"]), limits.MAX_V_COLUMNS, "Select some."
    )

    coded = {find_column(source, name, table="the source table") for name in categorical}
    notes = [*source.attrs.get("notes", []), *target.attrs.get("notes", [])]
    index = pd.concat({"source": _labels(source), "target": _labels(target)}).index
    columns = {}
    for role in roles:
        for own, other in zip(ours[role], theirs[role], strict=True):
            absent = pd.Series(np.nan, index=target.index)
            joined = _join(source[own], absent if other is None else target[other])
            cleaned = clean_column(joined.set_axis(index).rename(str(own)))
            notes += cleaned.attrs.get("notes", [])
            columns[str(own)] = (cleaned.astype("category") if own in coded else cleaned).array
    table = pd.DataFrame(columns, index=index)
    names = {role: [str(label) for label in labels] for role, labels in ours.items()}
    in_target = np.repeat([False, True], [len(source), len(target)])
    missing = table[names["x"] + names["z"] + names["v"]].isna()
    kept = ~missing.any(axis=1).to_numpy()
    rows: dict[str, int] = {}
    for name, own_rows in zip(POPULATIONS, (~in_target, in_target), strict=True):
        rows |= _account(name, missing[own_rows], notes)
    numbers = np.concatenate([_row_numbers(source), _row_numbers(target)])
    pair = Pair(
        table[kept], names, numbers[kept], in_target[kept], rows, list(dict.fromkeys(notes))
    )
    for role in "xzv":
        for name in names[role]:
            _check_categories(pair.table[name], pair.in_target)
    return pair


def _optional(frame: pd.DataFrame, name: Any) -> Any:
    folded = [str(label).strip().casefold() for label in frame.columns]
    return (
        find_column(frame, name, table="the target table")
        if str(name).strip().casefold() in folded
        else None
    )


def _row_numbers(frame: pd.DataFrame) -> np.ndarray:
    return frame.index.to_numpy() if frame.index.dtype.kind in "iu" else np.arange(len(frame))


def _labels(frame: pd.DataFrame) -> pd.Series:
    return pd.Series(0, index=frame.index.to_flat_index())


def _join(first: pd.Series, second: pd.Series) -> pd.Series:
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


def _account(population: str, missing: pd.DataFrame, notes: list[str]) -> dict[str, int]:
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
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return
    count = values.nunique()
    if count > limits.MAX_CATEGORIES or count > max(len(values) / 4, 10):
        raise InputError(
            f"Column {values.name!r} has {count} categories in {len(values)} rows, like "
            f"an ID or free text (the limit is {limits.MAX_CATEGORIES}, or a quarter of the rows). "
            "Leave it out, or merge its categories."
        )
    for row in np.flatnonzero(~values.isin(values[~in_target].unique()))[:1]:
        raise InputError(
            f"Column {values.name!r} has the category {level_name(values.iloc[row])!r} in "
            f"{row_name(values.index, row)}, which the source lacks, so no source row can stand "
            "for it. Merge that category, or drop its rows from the target."
        )
