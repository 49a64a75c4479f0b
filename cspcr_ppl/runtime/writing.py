"""Writing tables that are safe to open in a spreadsheet."""

import os
import re
from typing import Any

import pandas as pd

from cspcr_ppl.runtime.files import atomic_path

# A lone sign, such as the allele "-", is no formula.
_FORMULA = re.compile(r"\s*[-+=@－＋＝＠].", re.DOTALL)
_NUMBER = re.compile(r"\s*[-+](\d+\.?\d*|\.\d+)([eE][-+]?\d+)?\s*")


def write_csv(table: pd.DataFrame, path: str | os.PathLike[str], **options: Any) -> None:
    """Write the table without its index. The `options` are those of `DataFrame.to_csv`."""
    with atomic_path(path) as scratch:
        without_formulas(table).to_csv(scratch, index=False, **options)


def without_formulas(table: pd.DataFrame) -> pd.DataFrame:
    """The table with an apostrophe before each name or cell that a spreadsheet would run."""
    escaped = table.rename(columns=_escape)
    for k, (_, values) in enumerate(table.items()):
        if values.dtype.kind not in "biufmM":
            cells = [_escape(cell) for cell in values.tolist()]
            escaped.isetitem(k, pd.Series(cells, table.index, dtype=object))
    return escaped


def _escape(cell: object) -> object:
    if not isinstance(cell, str):
        return cell
    # A carriage return is not always quoted, so what follows it could start a row.
    text = cell.replace("\r\n", "\n").replace("\r", "\n")
    return f"'{text}" if _FORMULA.match(text) and not _NUMBER.fullmatch(text) else text
