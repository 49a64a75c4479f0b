"""Two populations' tables as one cleaned table, with every row accounted for."""

from collections.abc import Iterator
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.data import Data, Names, resolve_roles
from cspcr_ppl.data.encoding import check_size
from cspcr_ppl.data.frames import as_frame, frame_of
from cspcr_ppl.data.gaps import indicate_gaps, indicators_among, needless_indicators
from cspcr_ppl.data.joining import Joiner, Reading, as_words, column_name
from cspcr_ppl.data.losses import LostKind, lost_kinds
from cspcr_ppl.data.sampling import LABELLED, Labels, check_sampling, clean_sampling, find_sampling
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.long_matrix import LONG_ROWS
from cspcr_ppl.runtime.spelling import find_optional, level_name, listing, quoted, row_name

POPULATIONS = ("source", "target")
_INDICATE = " To keep rows with gaps in Z or V, use missing='indicate' (--missing indicate)."


@dataclass(frozen=True)
class Pair:
    """The usable rows of both populations.

    Attributes
    ----------
    table : DataFrame
        The rows with X, Z and V complete or filled, indexed by population and original label.
    roles : dict
        The names of each role's columns in `table`.
    numbers : array
        Each row's label in its own frame if that is an integer, and otherwise its position there.
    in_target : array of bool
        Which rows are the target's.
    sampling : DataFrame
        The rows' "cluster", "row_weights" and "event", if given. A table that lacks one has NaN.
    sampling_names : dict
        The user's name for each of those.
    filled : DataFrame
        For each column in which gaps were filled, where they were.
    uncovered : float
        The share of the target that was left out for a category that the source lacks.
    rows : dict
        How many rows were given and left out, and for which columns.
    notes : list of str
        What was guessed, merged or left out, for the user.
    lost : list of LostKind
        The kinds of row that missing values all but removed.
    words : dict
        For each column that became 0 and 1, the user's spellings of no and yes.
    """

    table: pd.DataFrame
    roles: dict[str, list[str]]
    numbers: np.ndarray
    in_target: np.ndarray
    sampling: pd.DataFrame
    sampling_names: dict[str, str]
    filled: pd.DataFrame
    uncovered: float = 0.0
    rows: dict[str, int] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    words: dict[str, tuple[str, str]] = field(default_factory=dict)
    lost: list[LostKind] = field(default_factory=list)

    def take(self, rows: np.ndarray) -> "Pair":
        """The rows at a mask or at positions."""
        return replace(
            self,
            table=self.table.iloc[rows],
            numbers=self.numbers[rows],
            in_target=self.in_target[rows],
            sampling=self.sampling.iloc[rows],
            filled=self.filled.iloc[rows],
        )

    def sides(self) -> Iterator[tuple[str, np.ndarray]]:
        """Each population's name, and a mask of its rows."""
        return zip(POPULATIONS, (~self.in_target, self.in_target), strict=True)

    @property
    def given_roles(self) -> dict[str, list[str]]:
        """The user's own columns by role, without the indicators of gaps."""
        added = indicators_among(list(self.table), self.filled)
        return {role: [n for n in names if n not in added] for role, names in self.roles.items()}

    @cached_property
    def categorical(self) -> set[str]:
        """The names of the columns that hold categories."""
        kinds = self.table.dtypes.items()
        return {name for name, dtype in kinds if isinstance(dtype, pd.CategoricalDtype)}

    @cached_property
    def has_y(self) -> np.ndarray:
        return np.asarray(pd.notna(self.table[self.roles["y"][0]].array))

    @property
    def row_weights(self) -> np.ndarray:
        """1 where a table has none."""
        if "row_weights" not in self.sampling:
            return np.ones(len(self.table))
        weights: np.ndarray = self.sampling["row_weights"].fillna(1.0).to_numpy()
        return weights

    def as_written(self, name: str) -> pd.Series:
        """A column as the user wrote it: its gaps are open, and its 0 and 1 are no and yes."""
        values = self.table[name]
        if name in self.filled:
            values = values.mask(self.filled[name].to_numpy())
        return as_words(values, self.words.get(name))

    def share_columns(self, data: Data) -> None:
        """Hold a long table's numbers only once, where `data` has the same ones."""
        for role in "zxv" if len(data) > LONG_ROWS else "":
            for name, codes in zip(data.schema[role].names, data.codes[role].T, strict=True):
                if self.table[name].dtype == float and np.array_equal(self.table[name], codes):
                    self.table[name] = pd.Series(codes, self.table.index, copy=False)

    def reporting(self, rows: dict[str, int], *notes: str) -> "Pair":
        return replace(self, rows=self.rows | rows, notes=[*self.notes, *notes])


def pair_tables(source: Any, target: Any, roles: dict[str, Names], reading: Reading) -> Pair:
    """Clean each column over both populations at once, and keep the rows that can be used."""
    if reading.missing not in ("drop", "indicate"):
        raise InputError(f"missing must be 'drop' or 'indicate', got {reading.missing!r}.")
    source, target = as_frame(source, "the source table"), as_frame(target, "the target table")
    pair, sampling_labels = _joined(source, target, roles, reading)
    pair = _with_sampling(_complete_rows(pair, reading.missing), sampling_labels)
    count = (pair.has_y & ~pair.in_target).sum()
    if count < limits.MIN_ROWS:
        could_keep = reading.missing == "drop" and pair.rows["source rows left out"] > 0
        advice = _INDICATE if could_keep else ""
        raise InputError(
            f"Too few rows to test: {count} complete source rows have {pair.roles['y'][0]!r}, and "
            f"at least {limits.MIN_ROWS} are needed.{advice}"
        )
    for name in (name for role in "xzv" for name in pair.roles[role] if name in pair.categorical):
        _refuse_identifier(pair.table[name])
    pair = covered_rows(_with_gaps_filled(pair) if reading.missing == "indicate" else pair)
    return replace(pair, notes=list(dict.fromkeys(pair.notes)))


def _joined(
    source: pd.DataFrame, target: pd.DataFrame, roles: dict[str, Names], reading: Reading
) -> tuple[Pair, dict[str, Labels]]:
    """All the rows, with each column cleaned, and where the sampling's columns were found."""
    source_labels = resolve_roles(source, roles, "the source table")
    target_labels = resolve_roles(target, {**roles, "y": None}, "the target table")
    target_labels["y"] = [find_optional(target, source_labels["y"][0], table="the target table")]
    sampling_labels = find_sampling(source, target, reading.sampling)
    if "event" in sampling_labels:  # It is part of the outcome, so it can have no other role.
        resolve_roles(source, {**roles, "event": [sampling_labels["event"][0]]}, "the source table")
    _check_sizes(source, target, source_labels)

    joiner = Joiner(source, target, reading)
    columns = joiner.columns(
        {
            labels: role
            for role in roles
            for labels in zip(source_labels[role], target_labels[role], strict=True)
        }
    )
    sampling = {
        role: clean_sampling(role, joiner.stacked(labels, as_codes=role in LABELLED)).array
        for role, labels in sampling_labels.items()
    }
    index = joiner.index
    pair = Pair(
        table=frame_of(columns, index),
        roles={role: list(map(str, labels)) for role, labels in source_labels.items()},
        numbers=np.concatenate([_row_numbers(source), _row_numbers(target)]),
        in_target=np.repeat([False, True], [len(source), len(target)]),
        sampling=pd.DataFrame(sampling, index=index),
        sampling_names={role: column_name(labels) for role, labels in sampling_labels.items()},
        filled=pd.DataFrame(index=index),
        notes=joiner.notes,
        words=joiner.words,
    )
    return pair, sampling_labels


def _check_sizes(source: pd.DataFrame, target: pd.DataFrame, labels: dict[str, list[Any]]) -> None:
    for name, frame in zip(POPULATIONS, (source, target), strict=True):
        if not len(frame):
            raise InputError(f"The {name} population is empty: it has no rows.")
        limits.check_limit(
            f"The number of {name} rows", len(frame), limits.MAX_ROWS, "Use a subset."
        )
    rows = len(source) + len(target)
    limits.check_limit("The number of rows in both tables", rows, limits.MAX_ROWS, "Use a subset.")
    for role in "zv":
        check_size(role, rows, len(labels[role]))


def _row_numbers(frame: pd.DataFrame) -> np.ndarray:
    return frame.index.to_numpy() if frame.index.dtype.kind in "iu" else np.arange(len(frame))


def _complete_rows(pair: Pair, missing: str) -> Pair:
    """Leave out and count the rows with gaps that will not be filled."""
    needed = [name for role in ("xzv" if missing == "drop" else "x") for name in pair.roles[role]]
    gaps = pair.table.isna().to_numpy()[:, pair.table.columns.get_indexer(needed)]
    incomplete = gaps.any(axis=1)
    for population, rows in pair.sides():
        own = gaps[rows & incomplete]
        by_column = {name: n for name, n in zip(needed, own.sum(axis=0).tolist(), strict=True) if n}
        given, left_out = int(rows.sum()), len(own)
        causes = ", ".join(f"{name!r} in {count}" for name, count in by_column.items())
        if given - left_out < limits.MIN_FIT_ROWS:
            raise InputError(
                f"The {population} has too few rows: {given - left_out} complete, of at least "
                f"{limits.MIN_FIT_ROWS}."
                + (f" Missing are {causes} of its {given}." if causes else "")
                + (_INDICATE if by_column.keys() - set(pair.roles["x"]) else "")
            )
        counts = {f"{population} rows": given, f"{population} rows left out": left_out}
        counts |= {f"{population} rows missing {name}": n for name, n in by_column.items()}
        pair = pair.reporting(counts)
    pair = replace(pair, lost=_lost_kinds(pair, incomplete))
    return pair.take(~incomplete) if incomplete.any() else pair


def _lost_kinds(pair: Pair, incomplete: np.ndarray) -> list[LostKind]:
    lost = incomplete | ~(pair.has_y | pair.in_target)
    if "event" in pair.sampling:
        lost |= pair.sampling["event"].isna().to_numpy() & ~pair.in_target
    if not lost.any():
        return []
    names = [(role, name) for role in "xyz" for name in pair.roles[role]]
    kinds = [(r, n) for r, n in names if r != "z" or n in pair.categorical or n in pair.words]
    columns = [(role, as_words(pair.table[name], pair.words.get(name))) for role, name in kinds]
    if "event" in pair.sampling:
        columns.append(("event", pair.sampling["event"].rename(pair.sampling_names["event"])))
    return [
        kind
        for population, rows in pair.sides()
        for role, values in columns
        if population == "source" or role in "xz"
        for kind in lost_kinds(population, role, values[rows], lost[rows])
    ]


def _with_sampling(pair: Pair, labels: dict[str, Labels]) -> Pair:
    """Check the sampling's columns, and leave out the rows of weight zero."""
    if not labels:
        return pair
    (y,) = pair.roles["y"]
    columns = {role: pair.sampling[role].rename(pair.sampling_names[role]) for role in labels}
    pair = replace(pair, sampling=check_sampling(columns, labels, pair.table[y], pair.in_target))
    if "event" in labels:
        times = pair.table[y].where(pair.sampling["event"].notna().to_numpy())
        pair = replace(pair, table=pair.table.assign(**{y: times.array}))
    weightless = pair.row_weights == 0
    for side, (population, rows) in enumerate(pair.sides()):
        if "row_weights" in labels and labels["row_weights"][side] is None:
            name = pair.sampling_names["row_weights"]
            pair = pair.reporting({}, f"The {population} has no {name!r}, so its rows count alike.")
        if count := int(weightless[rows].sum()):
            pair = pair.reporting({f"{population} rows of weight zero": count})
    return pair.take(~weightless)


def _with_gaps_filled(pair: Pair) -> Pair:
    gaps = pair.table[pair.roles["z"] + pair.roles["v"]].isna()
    gaps = gaps.loc[:, gaps.any()]
    if not gaps.shape[1]:
        return pair
    table, roles = indicate_gaps(pair.table, pair.roles)
    source, target = (int(gaps[rows].any(axis=1).sum()) for _, rows in pair.sides())
    return replace(pair, table=table, roles=roles, filled=gaps).reporting(
        {"source rows filled": source, "target rows filled": target},
    )


def covered_rows(pair: Pair) -> Pair:
    """Leave out the target's rows in a category that the source lacks, and needless indicators."""
    table, roles, tested = pair.table, pair.roles, pair.has_y & ~pair.in_target
    unseen = {
        name: _unseen_values(table[name], tested) & pair.in_target
        for name in roles["z"] + [name for name in roles["v"] if name in pair.filled]
        if name in pair.categorical
    }
    for name in unseen.keys() & roles["v"]:  # Of V's categories, only "missing" may go unseen.
        unseen[name] &= pair.filled[name].to_numpy()
    unseen = {name: rows for name, rows in unseen.items() if rows.any()}
    if unseen:
        uncovered, in_target = np.any(list(unseen.values()), axis=0), pair.in_target
        share = float(np.average(uncovered[in_target], weights=pair.row_weights[in_target]))
        what = _describe_unseen(table, unseen)
        if share > limits.MAX_UNCOVERED:
            raise InputError(
                f"{share:.0%} of the target has a category that the source lacks ({what}), as in "
                f"{row_name(table.index, int(uncovered.argmax()))}, and no source row can stand "
                "for it. Check that both tables spell it alike. Then merge that category, leave "
                "the column out, or drop those rows from the target."
            )
        pair = replace(pair.take(~uncovered), uncovered=share).reporting(
            {"target rows not covered": int(uncovered.sum())},
            f"{uncovered.sum()} target rows are not covered, since the source lacks {what}.",
        )
    # A source with one value of X is another design, which the test itself judges.
    treated = [name for name in roles["x"] if varies(pair.table[name], ~pair.in_target)]
    for name in treated + roles["v"]:
        if name in pair.categorical or name in pair.words:
            values = as_words(pair.table[name], pair.words.get(name))
            _refuse_unseen_category(values, pair.in_target)
    if not pair.filled.shape[1]:
        return pair
    of_z, of_v = (pair.table[indicators_among(roles[role], pair.filled)] for role in "zv")
    needless = needless_indicators(of_z, of_v, pair.has_y & ~pair.in_target)
    roles = {role: [n for n in names if n not in needless] for role, names in roles.items()}
    return replace(pair, table=pair.table.drop(columns=needless), roles=roles)


def varies(values: pd.Series, rows: np.ndarray | slice = slice(None)) -> bool:
    """Whether a complete column has more than one value in these rows."""
    own = values.array
    codes = np.asarray(own.codes if isinstance(own, pd.Categorical) else own)[rows]
    return bool((codes != codes[:1]).any())


def _unseen_values(values: pd.Series, tested: np.ndarray) -> np.ndarray:
    """Rows with a category that no tested row has."""
    return ~values.isin(values[tested].unique()).to_numpy()


def _describe_unseen(table: pd.DataFrame, unseen: dict[str, np.ndarray]) -> str:
    """The categories that the rows in `unseen` have."""
    parts = [
        f"{quoted(name)} = {listing([level_name(v) for v in table[name][rows].unique()], 3)}"
        for name, rows in unseen.items()
    ]
    return "; ".join(parts if len(parts) <= 4 else [*parts[:4], "…"])


def _refuse_identifier(values: pd.Series) -> None:
    count = values.nunique()
    if count > limits.MAX_CATEGORIES or count > max(len(values) / 4, 10):
        raise InputError(
            f"Column {values.name!r} has {count} categories in {len(values)} rows, like "
            f"an ID or free text (the limit is {limits.MAX_CATEGORIES}, or a quarter of the rows). "
            "Leave it out, or merge its categories."
        )


def _refuse_unseen_category(values: pd.Series, in_target: np.ndarray) -> None:
    """Leaving rows out by their X or V, unlike by their Z, would change the question."""
    if (unseen := _unseen_values(values, ~in_target)).any():
        row = int(unseen.argmax())
        raise InputError(
            f"Column {values.name!r} has the category {level_name(values.iloc[row])!r} in "
            f"{row_name(values.index, row)}, which the source lacks, so no source row can stand "
            "for it. Merge that category, or drop its rows from the target."
        )
