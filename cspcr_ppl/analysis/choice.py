"""Choose a ready-made family for a column, and put columns in a form that ignores their labels.

Nothing here depends on a column's name, place, units or category spellings, so neither does a
result that is built on it.
"""

import hashlib
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.models.regression.families import (
    Categorical,
    Count,
    Family,
    Linear,
    Logistic,
    Ordinal,
)
from cspcr_ppl.runtime.errors import InputError

FAMILIES = {cls.__name__.lower(): cls for cls in (Linear, Logistic, Ordinal, Categorical, Count)}
MOST_ORDINAL = 7


def read_family(choice: Any, column: str) -> Family:
    if isinstance(choice, Family):
        return choice
    if isinstance(choice, str) and choice.strip().lower() in FAMILIES:
        family: Family = FAMILIES[choice.strip().lower()]()
        return family
    raise InputError(
        f"The family of column {column!r} must be one of {list(FAMILIES)} or a family object, "
        f"got {choice!r}."
    )


def is_categorical(values: pd.Series) -> bool:
    return isinstance(values.dtype, pd.CategoricalDtype)


def choose_family(values: pd.Series) -> tuple[Family, pd.Series]:
    """The family for both populations' rows together, and the column in that family's units."""
    distinct = values.dropna().unique()
    if len(distinct) == 1:
        raise InputError(f"Column {values.name!r} is constant, so it cannot serve as X or V.")
    if is_categorical(values):
        kind = Logistic if len(distinct) == 2 else Ordinal if values.cat.ordered else Categorical
        return kind(), values
    if len(distinct) <= MOST_ORDINAL:
        return (Logistic if len(distinct) == 2 else Ordinal)(tuple(np.sort(distinct))), values
    counts = _as_counts(values, np.sort(distinct))
    return (Linear(), values) if counts is None else (Count(), counts)


def _as_counts(values: pd.Series, distinct: np.ndarray) -> pd.Series | None:
    """Steps above the lowest value, if the column is evenly spaced and piles up near that value."""
    step = np.diff(distinct).min()
    if distinct[-1] - distinct[0] > 10_000 * step:
        return None
    steps = (values - distinct[0]) / step
    if (steps - steps.round()).abs().max() > 1e-4:
        return None
    return steps.round() if (steps < 0.5).mean() >= 0.005 and steps.skew() > 0.3 else None


def recode(values: pd.Series) -> pd.Series:
    """Code two-valued and unordered columns by frequency, and by first appearance among ties."""
    codes, distinct = pd.factorize(values)
    if len(distinct) > 2 and not (is_categorical(values) and not values.cat.ordered):
        return values.cat.remove_unused_categories() if is_categorical(values) else values
    if len(distinct) < 2:
        return pd.Series(0.0, values.index, name=values.name)
    order = np.argsort(-np.bincount(codes), kind="stable")
    # As categories, the values keep their own names in the diagnostics.
    return pd.Series(
        pd.Categorical.from_codes(np.argsort(order)[codes], np.asarray(distinct)[order]),
        values.index,
        name=values.name,
    )


def content_order(table: pd.DataFrame, names: list[str]) -> list[str]:
    """The columns in an order set by the pattern of their values; discrete ones come last."""

    def key(name: str) -> tuple[int, bytes]:
        values = table[name]
        ranks = np.unique(
            values.cat.codes if is_categorical(values) else values, return_inverse=True
        )[1]
        return -min(ranks.max(), MOST_ORDINAL), hashlib.sha256(ranks.tobytes()).digest()

    return sorted(names, key=key)
