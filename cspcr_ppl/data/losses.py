"""Missing values that take one kind of row out of a table, such as every censored time."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.spelling import level_name

_MOST_KINDS, _LEAST_ROWS = 12, 10
_NEARLY_ALL = 0.9  # of a kind's rows are lost, and under half that share of the others


@dataclass(frozen=True)
class LostKind:
    """Of the `n_rows` with this `value` in the `column`, `count` are lost. None is a blank."""

    population: str
    role: str
    column: str
    value: str | None
    count: int
    n_rows: int


def lost_kinds(population: str, role: str, values: pd.Series, lost: np.ndarray) -> list[LostKind]:
    """`values` and `lost` are of one population's rows."""
    codes, kinds = pd.factorize(values)
    if len(kinds) > _MOST_KINDS:
        return []
    name, known, found = str(values.name), codes >= 0, []
    if (
        role == "event"
        and (values[~lost] == 1).all()
        and (blank := int((~known).sum())) >= _LEAST_ROWS
    ):
        found.append(LostKind(population, role, name, None, blank, blank))
    totals, losses = (
        np.bincount(codes[rows], minlength=len(kinds)) for rows in (known, known & lost)
    )
    for kind, total, count in zip(kinds, totals.tolist(), losses.tolist(), strict=True):
        others = (losses.sum() - count) / max(totals.sum() - total, 1)
        if count >= max(_LEAST_ROWS, _NEARLY_ALL * total) and others < _NEARLY_ALL / 2:
            found.append(LostKind(population, role, name, level_name(kind), count, total))
    return found
