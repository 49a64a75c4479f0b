"""X's trends, and words for a change in X."""

from typing import Any

import numpy as np

from cspcr_ppl.data.data import Data, by_x_column
from cspcr_ppl.data.schema import Block
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import fold, level_name, listing
from cspcr_ppl.stats.arms import Comparison


def trend_values(block: Block, x: np.ndarray, categories: np.ndarray | None = None) -> np.ndarray:
    """The trends (..., trends) at x (..., columns), before they are centred.

    One column with `categories` has a trend for each. Among several columns, one with unordered
    categories has a trend for each but its first.
    """
    if categories is not None:
        return 1.0 * (x == categories)
    if not any(column.nominal for column in block.columns):
        return x
    pieces = [
        Block((column,)).design(x[..., [k]]) if column.nominal else x[..., [k]]
        for k, column in enumerate(block.columns)
    ]
    return np.concatenate(pieces, axis=-1)


def trend_names(data: Data, categories: np.ndarray | None = None) -> list[str]:
    """What counts as a larger X in each trend or score."""
    names = []
    for column in data.schema.x.columns:
        if categories is None and not (column.nominal or len(column.levels or ()) == 2):
            names.append(f"larger {column.name!r}")
        else:
            codes = range(1, len(column.levels or ())) if categories is None else categories
            names += [f"{column.name!r} = {column.show(code)}" for code in codes]
    return names


def effect_names(data: Data, categories: np.ndarray | None = None) -> list[str]:
    """The change in X that each effect is for."""
    if categories is not None:
        return [f"{name} against the rest" for name in trend_names(data, categories)]
    names = []
    for rows in by_x_column(data):
        (column,) = rows.schema.x.columns
        if column.nominal or is_two_valued(rows):
            changes = [column.show(code) for code in range(1, max(len(column.levels or ()), 2))]
            names += [f"{column.name!r} = {shown} against {column.show(0)}" for shown in changes]
        else:
            step = "unit" if column.levels is None else "category"
            names.append(f"one {step} more of {column.name!r}")
    return names


def comparison_name(data: Data, arm: float, baseline: float) -> str:
    (column,) = data.schema.x.columns
    return f"{column.name!r} = {column.show(arm)} against {column.show(baseline)}"


def read_comparison(rows: Data, average: str, baseline: Any) -> Comparison | None:
    """From the options, for the target's `rows`. None stands for the slopes."""
    if average == "overlap" and baseline is None:
        return None
    option = "baseline" if average == "overlap" else f"average={average!r}"
    (column, *others), codes = rows.schema.x.columns, np.unique(rows.codes["x"]).tolist()
    if others or (column.levels is None and len(codes) > 2):
        raise InputError(
            f"`{option}` compares the arms of one column of X. Name that column in `categorical` "
            "if its numbers stand for arms, or leave the option out."
        )
    if baseline is None:
        return Comparison(average, codes[0])
    wanted = fold(level_name(int(baseline) if isinstance(baseline, bool) else baseline))
    found = [code for code in codes if fold(column.label(code)) == fold(level_name(baseline))]
    found = found or [code for code in codes if not column.levels and wanted == f"{code:g}"]
    if not found:
        raise InputError(
            f"baseline={baseline!r} must be one of the target's values of {column.name!r}: "
            f"{listing([column.label(code) for code in codes])}."
        )
    return Comparison(average, found[0])


def is_two_valued(data: Data) -> bool:
    """Whether X's one column holds two categories, or only 0 and 1."""
    levels = data.schema.x.columns[0].levels
    return bool(np.isin(data.x, (0, 1)).all()) if levels is None else len(levels) == 2
