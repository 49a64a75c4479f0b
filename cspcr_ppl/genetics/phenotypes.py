"""From tables of people to the clean columns of a scan, under PLINK's conventions."""

import os
from collections.abc import Hashable, Sequence
from dataclasses import dataclass
from typing import TypeAlias

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import clean_column, match_value
from cspcr_ppl.data.frames import as_pandas
from cspcr_ppl.data.sampling import clean_sampling, cluster_key
from cspcr_ppl.genetics.files.people import FAMILY_COLUMNS, PERSON_COLUMNS, read_people
from cspcr_ppl.genetics.names import Names, first_few, locate, repeats, spelt_ids
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column, fold, listing, quoted, row_name

TableSource: TypeAlias = pd.DataFrame | str | os.PathLike[str]

_CODE = -9
_NOT_COVARIATES = {fold(name) for name in ("SID", "PAT", "MAT", "missing")}
_OPT_OUT = "if it is a real value, use plink_missing=False (--no-plink-missing)"


@dataclass(frozen=True)
class Phenotypes:
    """Clean columns, each with a value or NaN for every one of `people`."""

    people: Names
    groups: pd.Series
    in_target: np.ndarray
    y: pd.Series
    v: list[pd.Series]
    z: list[pd.Series]
    families: pd.Series | None = None


def gather(
    phenotypes: TableSource,
    covariates: Sequence[TableSource] = (),
    *,
    id: str,
    population: str,
    target: object,
    y: str,
    v: Sequence[str],
    z: Sequence[str],
    cluster: str | None = None,
    plink_missing: bool = True,
    uses_target: bool = False,
    notes: list[str],
) -> Phenotypes:
    """Find each named column in one of the tables. The people are those of `phenotypes`."""
    main = _Table(phenotypes, id, "the phenotypes", notes, is_main=True)
    others = [
        _Table(source, id, f"the covariates' table {number}", notes, is_main=False)
        for number, source in enumerate(covariates, 1)
    ]
    homes = [_find(name, main, others) for name in (population, y, *v, *z)]
    family_home = None if cluster is None else _find(cluster, main, others)
    homes += _unnamed_covariates(others, [*homes, *filter(None, [family_home])], notes)
    if again := [
        label
        for table, label in homes
        if label == table.id_column or homes.count((table, label)) > 1
    ]:
        raise InputError(f"Column {quoted(again[0])} is given twice; each has one role.")

    rows = {table: locate(main.people, table.people, notes) for table in others}
    for table, places in rows.items():
        if len(unused := np.delete(table.people.labels(), places[places >= 0])):
            notes.append(
                f"Ignored {len(unused):,} in {table.name} with no phenotypes: {first_few(unused)}."
            )

    def for_everyone(table: _Table, column: pd.Series) -> pd.Series:
        if table is main:
            return column
        return column.reset_index(drop=True).reindex(rows[table]).set_axis(main.frame.index)

    columns = [for_everyone(t, _clean(t.frame[label], plink_missing, notes)) for t, label in homes]
    families = None
    if family_home is not None:
        families = for_everyone(family_home[0], family_home[0].frame[family_home[1]])
        families = _families(families, plink_missing, notes)
    groups, outcome, *rest = columns
    if plink_missing:
        groups = _without(groups, groups == "NONE", "'NONE'", notes)
    in_target = match_value(groups, str(target))
    if plink_missing:
        outcome = _without_zero(outcome, ~in_target | uses_target, notes)
        everyone = np.ones(len(groups), bool)
        rest = [_without_zero(c, everyone, notes) if fold(c.name) == "sex" else c for c in rest]
    return Phenotypes(
        main.people, groups, in_target, outcome, rest[: len(v)], rest[len(v) :], families
    )


def _families(values: pd.Series, plink_missing: bool, notes: list[str]) -> pd.Series:
    """A number for each person's family, or NaN. PLINK writes 0 for someone who has none."""
    labels = clean_sampling("cluster", values)
    alone = labels.astype(str).str.strip().isin(["0", "0.0", "-9"]).to_numpy() & plink_missing
    if alone.any():
        notes.append(
            f"Took the {alone.sum():,} people with 0 or -9 in {quoted(values.name)} as having no "
            f"relatives; {_OPT_OUT}."
        )
    numbers, named = np.full(len(labels), np.nan), labels.notna().to_numpy() & ~alone
    numbers[alone] = -1 - np.arange(alone.sum())
    numbers[named] = pd.factorize(labels[named].map(cluster_key))[0]
    return pd.Series(numbers, values.index, name=values.name)


class _Table:
    """A table's `frame`, its `people`, and its `name` in messages."""

    def __init__(
        self, source: TableSource, id: str, name: str, notes: list[str], *, is_main: bool
    ) -> None:
        if isinstance(source, str | os.PathLike):
            source = read_people(source, id, "PHENO" if is_main else "COVAR")
        source = as_pandas(source)
        if not isinstance(source, pd.DataFrame):
            raise InputError(f"Give a DataFrame or a path as {name}, got {type(source).__name__}.")
        self.frame, self.name = source, source.attrs.get("file", name)
        notes += self.frame.attrs.get("notes", ())
        # Each tool has its own name for PLINK's IID, and a second table may come from another.
        is_usual = not is_main or fold(id).lstrip("#") == "iid"
        self.id_column = self._first_of([id, *(PERSON_COLUMNS if is_usual else ())])
        if self.id_column is None:
            self.id_column = find_column(self.frame, id, table=self.name)
        self.family_column = self._first_of(FAMILY_COLUMNS)
        if self.family_column == self.id_column:
            self.family_column = None
        ids = spelt_ids(self.frame[self.id_column])
        families = None if self.family_column is None else spelt_ids(self.frame[self.family_column])
        self.people = Names(f"column {quoted(self.id_column)} of {self.name}", ids, families)
        if (again := repeats(self.people.joined("\t"))).any():
            raise InputError(
                f"Column {quoted(self.id_column)} of {self.name}, "
                f"{row_name(self.frame.index, int(again.argmax()))}: the ID "
                f"{quoted(ids[again.argmax()])} appears twice. Keep one row for each person; if "
                "IDs are unique only within a family, add a column FID."
            )

    def has(self, name: str) -> bool:
        return any(fold(label) == fold(name) for label in self.frame.columns)

    def _first_of(self, names: Sequence[str]) -> Hashable | None:
        present = (name for name in names if self.has(name))
        return next((find_column(self.frame, name, table=self.name) for name in present), None)


def _find(name: str, main: _Table, others: list[_Table]) -> tuple[_Table, Hashable]:
    """The one table that has a column, and the column's label there."""
    tables = [table for table in (main, *others) if table.has(name)]
    if len(tables) > 1:
        raise InputError(
            f"Column {quoted(name)} is in both {tables[0].name} and {tables[1].name}. Rename it "
            "in one of them; a file without a header needs one for that."
        )
    if not tables and others:
        labels = [label for table in (main, *others) for label in table.frame.columns]
        find_column(pd.DataFrame(columns=labels), name, table="the phenotypes or the covariates")
    table = tables[0] if tables else main
    return table, find_column(table.frame, name, table=table.name)


def _unnamed_covariates(
    tables: list[_Table], homes: list[tuple[_Table, Hashable]], notes: list[str]
) -> list[tuple[_Table, Hashable]]:
    """As in PLINK, a table of covariates counts whole, unless some of its columns are named."""
    added = []
    for table in tables:
        labels = [
            label
            for label in table.frame.columns
            if label not in (table.id_column, table.family_column)
            and fold(label) not in _NOT_COVARIATES
            and (table, label) not in homes
        ]
        if not labels:
            continue
        if any(home is table for home, _ in homes):
            notes.append(f"These columns of {table.name} are not used: {listing(labels)}.")
        else:
            notes.append(f"Adjusted for every column of {table.name}: {listing(labels)}.")
            added += [(table, find_column(table.frame, k, table=table.name)) for k in labels]
    return added


def _clean(values: pd.Series, plink_missing: bool, notes: list[str]) -> pd.Series:
    if plink_missing and values.dtype.kind == "O":
        # Among words, −9 would be refused or become a category.
        coded = values.astype(str).str.fullmatch(r"\s*-9(\.0*)?\s*").fillna(False)
        values = _without(values, coded.astype(bool), str(_CODE), notes)
    column = clean_column(values)
    notes += column.attrs["notes"]
    return _without(column, column == _CODE, str(_CODE), notes) if plink_missing else column


def _without_zero(column: pd.Series, used: np.ndarray, notes: list[str]) -> pd.Series:
    """In a column of 1 and 2, such as PLINK's controls and cases, 0 is missing."""
    if set(column[used].dropna().unique()) != {0, 1, 2}:
        return column
    return _without(column, (column == 0) & used, "0 beside 1 and 2", notes)


def _without(column: pd.Series, coded: pd.Series, code: str, notes: list[str]) -> pd.Series:
    if not coded.any():
        return column
    notes.append(
        f"Read {code} as missing in {coded.sum():,} rows of {quoted(column.name)}, as PLINK does; "
        f"{_OPT_OUT}."
    )
    return column.mask(coded.to_numpy())
