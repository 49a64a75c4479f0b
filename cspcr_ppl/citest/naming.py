"""Words for a change in X."""

import numpy as np

from cspcr_ppl.data.data import Data


def trend_names(data: Data, categories: np.ndarray | None = None) -> list[str]:
    """What counts as a larger X in each trend or score."""
    column = data.schema.x.columns[0]
    if categories is None and len(column.levels or ()) != 2:
        return [f"larger {column.name!r}"]
    codes = [1] if categories is None else categories
    return [f"{column.name!r} = {column.show(code)}" for code in codes]


def effect_names(data: Data, categories: np.ndarray | None = None) -> list[str]:
    """The change in X that each effect is for."""
    column = data.schema.x.columns[0]
    if categories is not None:
        return [f"{name} against the rest" for name in trend_names(data, categories)]
    if len(column.levels or ()) == 2 or (column.levels is None and np.isin(data.x, (0, 1)).all()):
        return [f"{column.name!r} = {column.show(1)} against {column.show(0)}"]
    return [f"one {'unit' if column.levels is None else 'category'} more of {column.name!r}"]
