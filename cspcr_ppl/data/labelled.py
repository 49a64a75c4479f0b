"""Numbers that another reader made into categories, because a value or two had a label.

`pandas.read_stata` gives ages with a top code as the ordered categories 18, 19, … "80 or older".
"""

import re
from numbers import Real

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import fold, listing, quoted

MOST_LABELS = 10  # More distinct numbers than this are measurements, not labels.

_NUMBER = r"(-?\d+(?:\.\d+)?)(?: ?[a-z]+)?"
_BOUND = re.compile(
    rf"(?:≥|≤|>=|<=|at least|at most) ?{_NUMBER}|{_NUMBER} ?\+(?: [a-z]+)?"
    rf"|{_NUMBER} (?:or|and|&) (?:older|more|over|above|higher|up|younger|less|fewer|under|below)"
    r"(?: [a-z]+)?"
)


def count_numbers(values: pd.Series) -> int:
    """How many of a column's categories are held as numbers; 0 if it has no categories."""
    if not isinstance(values.dtype, pd.CategoricalDtype):
        return 0
    return sum(isinstance(category, Real) for category in values.cat.categories)


def restore_numbers(values: pd.Series, notes: list[str]) -> pd.Series:
    """The column as numbers if it is one of these, and otherwise as it is."""
    if count_numbers(values) <= MOST_LABELS:
        return values
    used = values.cat.remove_unused_categories().cat
    numbers = [float(category) for category in used.categories if isinstance(category, Real)]
    labels = {c: _stated_bound(c, numbers) for c in used.categories if not isinstance(c, Real)}
    unknown = [label for label, number in labels.items() if number is None]
    if len(labels) >= len(numbers) or (not used.ordered and (unknown or not labels)):
        return values
    if unknown:
        raise InputError(
            f"Column {quoted(values.name)} holds numbers, but has {listing(unknown)} in place of "
            "a number. Read its file with read_table, which keeps the numbers. If a label means "
            "missing, give it in na_values; if the column holds codes, name it in `categorical`."
        )
    read = "".join(f", with {quoted(label)} as {number:g}" for label, number in labels.items())
    notes.append(f"Read the categories of {quoted(values.name)} as numbers{read}.")
    restored = np.array([*(labels.get(c, c) for c in used.categories), np.nan], dtype=float)
    return pd.Series(restored[used.codes], values.index, name=values.name)


def _stated_bound(label: object, others: list[float]) -> float | None:
    """The number in a label such as "80 or older", if it lies beyond the others."""
    bound = _BOUND.fullmatch(fold(label))
    if bound is None or not others:
        return None
    number = float(next(group for group in bound.groups() if group))
    return None if min(others) <= number <= max(others) else number
