"""The values that the user says mean missing."""

from collections import Counter, defaultdict
from collections.abc import Iterable, Mapping, Sequence
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.data.cleaning import equals_any
from cspcr_ppl.runtime.columns import value_labels
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import find_column, fold, level_name, listing, quoted

Codes = float | str | Iterable[float | str]
NaValues = Codes | Mapping[Any, Codes] | None


class MissingCodes:
    """Blanks the user's `na_values` in the columns of some frames, and counts what it blanked."""

    def __init__(self, na_values: NaValues, frames: Sequence[pd.DataFrame]) -> None:
        self.everywhere: list[Any] = []
        self.by_column: dict[str, list[Any]] = defaultdict(list)
        self.blanked: dict[str, Counter[str]] = defaultdict(Counter)
        self.sought: set[str] = set()
        if not isinstance(na_values, Mapping):
            self.everywhere = _as_codes(na_values)
            return
        known = {fold(label) for frame in frames for label in frame.columns}
        for name, codes in na_values.items():
            if fold(name) not in known:
                find_column(frames[0], name, table="the table, though na_values names it")
            self.by_column[fold(name)] += _as_codes(codes)

    def apply_to(self, label: Any) -> bool:
        return bool(self.everywhere or (self.by_column and fold(label) in self.by_column))

    def column(self, frame: pd.DataFrame, label: Any) -> pd.Series:
        """The column with its codes blanked. A labelled value answers to its code or its label."""
        values, labels = frame[label], value_labels(frame, label)
        for code in self.everywhere + self.by_column.get(fold(label), []):
            text = level_name(code)
            if isinstance(values.dtype, pd.CategoricalDtype):
                is_code = text in labels and text not in labels.values()
                aliases = [labels[text]] if is_code else []
            else:
                aliases = [value for value, name in labels.items() if fold(name) == fold(text)]
            rows = equals_any(values, [text, *aliases])
            self.sought.add(text)
            if rows.any():
                self.blanked[str(label)][text] += int(rows.sum())
                values = _blank(values, rows)
        return values

    def notes(self) -> list[str]:
        notes = [
            f"Read {listing(list(counts))} as missing in {counts.total()} rows of {quoted(name)}."
            for name, counts in self.blanked.items()
        ]
        if absent := sorted(self.sought.difference(*self.blanked.values())):
            notes.append(f"na_values has {listing(absent)}, which matched no value.")
        return notes


def _as_codes(codes: Any) -> list[Any]:
    if codes is None:
        return []
    listed = list(codes) if isinstance(codes, Iterable) and not isinstance(codes, str) else [codes]
    for code in listed:
        if not isinstance(code, Real | str):
            raise InputError(
                "na_values must be a list of numbers or words, such as [-999], or a dict of such "
                f"lists by column, got {code!r} in it."
            )
    return listed


def _blank(values: pd.Series, rows: np.ndarray) -> pd.Series:
    if values.dtype.kind in "iu" and values.abs().max() >= 2**53:
        values = values.astype(object)  # As floats, long IDs would lose their last digits.
    return values.mask(rows)
