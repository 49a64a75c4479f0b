"""One column of two tables, stacked and cleaned as the user's options say."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import clean_column, yes_no_words
from cspcr_ppl.data.frames import plain_numbers
from cspcr_ppl.data.labelled import MOST_LABELS, count_numbers, restore_numbers
from cspcr_ppl.data.missing import MissingCodes, NaValues
from cspcr_ppl.data.sampling import Labels
from cspcr_ppl.runtime.columns import value_labels
from cspcr_ppl.runtime.spelling import find_column, find_optional, level_name, quoted

_SHOWN_LABELS = 6


@dataclass(frozen=True)
class Reading:
    """The user's choices for reading two tables.

    `sampling` names a column, or None, by role. `ordinal` names the columns whose categories are
    listed in a real order.
    """

    categorical: Sequence[str] = ()
    sampling: Mapping[str, Any] = field(default_factory=dict)
    missing: str = "drop"
    na_values: NaValues = None
    ordinal: Sequence[str] = ()


class Joiner:
    """Joins the source's and the target's columns, and keeps what the user should be told.

    `words` has the user's spellings of no and yes, for each column that became 0 and 1.
    """

    def __init__(self, source: pd.DataFrame, target: pd.DataFrame, reading: Reading) -> None:
        self.frames = source, target
        self.index = pd.concat({"source": _row_labels(source), "target": _row_labels(target)}).index
        self.categorical = {
            find_column(source, name, table="the source table") for name in reading.categorical
        }
        self.ordinal = {find_optional(source, name) for name in reading.ordinal}
        self.codes = MissingCodes(reading.na_values, self.frames)
        self.words: dict[str, tuple[str, str]] = {}
        self._notes = [*source.attrs.get("notes", []), *target.attrs.get("notes", [])]

    @property
    def notes(self) -> list[str]:
        return self._notes + self.codes.notes()

    def stacked(self, labels: Labels, *, as_codes: bool = False) -> pd.Series:
        """The values without the user's codes for missing. `as_codes` keeps categories as such."""
        parts = []
        for frame, label in zip(self.frames, labels, strict=True):
            if label is None:
                parts.append(pd.Series(np.nan, index=frame.index))
                continue
            values = self.codes.column(frame, label)
            if not as_codes:
                values = restore_numbers(values, self._notes)
                self._note_labels(values, value_labels(frame, label))
            if labels[0] in self.ordinal and isinstance(values.dtype, pd.CategoricalDtype):
                values = values.cat.as_ordered()
            parts.append(values)
        return _stack(*parts).set_axis(self.index).rename(column_name(labels))

    def columns(self, roles: Mapping[Labels, str]) -> dict[str, Any]:
        """Numbers or categories, by name, for the columns of X, Y, Z and V."""
        numbers = [
            plain_numbers(frame, (labels[side] for labels in roles))
            for side, frame in enumerate(self.frames)
        ]
        numbers[1][None] = np.full(len(self.frames[1]), np.nan)  # The target may lack Y.
        columns = {}
        for labels, role in roles.items():
            parts = [own[label] for own, label in zip(numbers, labels, strict=True) if label in own]
            values = np.concatenate(parts) if len(parts) == 2 else None
            if values is None or self._is_annotated(labels) or np.isinf(values).any():
                values = self._cleaned(labels, role).array
            columns[column_name(labels)] = values
        return columns

    def _is_annotated(self, labels: Labels) -> bool:
        """Whether the user or the file says that some of a column's numbers are codes."""
        return labels[0] in self.categorical or any(
            self.codes.apply_to(label) or value_labels(frame, label)
            for frame, label in zip(self.frames, labels, strict=True)
        )

    def _cleaned(self, labels: Labels, role: str) -> pd.Series:
        name, as_codes = column_name(labels), labels[0] in self.categorical
        values = self.stacked(labels, as_codes=as_codes)
        if isinstance(values.dtype, pd.CategoricalDtype) and labels[0] not in self.ordinal:
            if as_codes and role != "y":  # An outcome's categories are of no use unordered.
                values = values.cat.as_unordered()
            elif not as_codes and (count := count_numbers(values)) > MOST_LABELS:
                self._notes.append(
                    f"{quoted(name)} is held as categories, so its {count} numbers are taken as "
                    "mere codes. If they measure something, convert the column."
                )
        cleaned = clean_column(values)
        self._notes += cleaned.attrs["notes"]
        words = yes_no_words(values, cleaned)
        if as_codes:
            return as_words(cleaned.astype("category"), words)
        if words is not None:
            self.words[name] = words
        return cleaned

    def _note_labels(self, values: pd.Series, labels: Mapping[str, str]) -> None:
        """A label on a number may say that it is a top code, or no measurement at all."""
        if not labels or values.dtype.kind not in "iuf":
            return
        present = set(map(level_name, values.dropna().unique().tolist()))
        shown = [f"{value} is {quoted(text)}" for value, text in labels.items() if value in present]
        if shown:
            more = ", …" if len(shown) > _SHOWN_LABELS else ""
            self._notes.append(
                f"{quoted(values.name)} is read as a number, in which "
                f"{', '.join(shown[:_SHOWN_LABELS])}{more}. If a label means missing, give it in "
                "na_values."
            )


def column_name(labels: Labels) -> str:
    return str(labels[1] if labels[0] is None else labels[0])


def as_words(values: pd.Series, words: tuple[str, str] | None) -> pd.Series:
    """A column of 0 and 1 as the categories that the user wrote, if it was written in words."""
    if words is None:
        return values
    names = {0: words[0], 1: words[1]}
    return values.astype("category").cat.rename_categories(lambda value: names.get(value, value))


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
