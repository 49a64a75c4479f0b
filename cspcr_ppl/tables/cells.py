"""From a grid of cells to a frame: which columns are numbers, and under which decimal mark."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from cspcr_ppl.runtime.numerals import AMBIGUOUS_SUFFIX, Readings, integers_if_whole
from cspcr_ppl.runtime.spelling import fold, listing
from cspcr_ppl.tables.grid import Grid, check_size
from cspcr_ppl.tables.layout import locate_table

MARK_NAMES = {".": "point", ",": "comma"}


class Numbers(NamedTuple):
    """A table's wholly numeric `columns`, by position.

    `marks` has the decimal mark of each column whose values prove one. `point_is_usual` says
    whether 1.234 has a decimal point in this file.
    """

    columns: dict[int, np.ndarray]
    marks: dict[int, str]
    point_is_usual: bool


def may_have_row_names(text: str, grid: Grid, delimiter: str) -> bool:
    """Whether an extra cell in every row cannot be a value that the delimiter cut in two."""
    if re.match(r'".*\n"', text):
        return True
    if delimiter == " ":
        cells = grid.readings.take(grid.row_codes(int(grid.counts.argmax())))
        words = ~(cells.numeric | cells.missing)
        return not (words[1:] & words[:-1]).any()  # Two words in a row may be one full name.
    return delimiter != ","


def frame_from_grid(
    grid: Grid,
    delimiter: str | None,
    decimal: str | None,
    verbatim: set[str],
    notes: list[str],
    row_names: bool = False,
) -> pd.DataFrame:
    names, body = locate_table(grid, notes, row_names=row_names)
    check_size(rows=len(body))
    numbers = numeric_columns(grid, names, body, delimiter, decimal, verbatim, notes)
    columns: dict[int, object] = {}
    for column, name in names.items():
        if column in numbers.columns:
            columns[column] = numbers.columns[column]
        elif fold(name) in verbatim:
            columns[column] = grid.texts.take(grid.column_codes(body, column)).to_pandas().array
        else:
            columns[column] = _text(grid, grid.column_codes(body, column), numbers.point_is_usual)
    frame = pd.DataFrame(columns, index=pd.Index(grid.lines[body], name="line"), copy=False)
    frame.columns = pd.Index(list(names.values()))
    return frame


def numeric_columns(
    grid: Grid,
    names: dict[int, str],
    body: np.ndarray,
    delimiter: str | None,
    decimal: str | None,
    verbatim: set[str],
    notes: list[str],
) -> Numbers:
    """The columns that settle their own decimal mark are read first, and the others follow them."""
    columns: dict[int, np.ndarray] = {}
    undecided, proven = [], set()
    marks: dict[int, str] = {}
    for column, name in names.items():
        if fold(name) in verbatim:
            continue
        cells = grid.readings.take(grid.column_codes(body, column))
        if cells.words().any():
            continue
        mark = decimal or cells.own_mark()
        if mark and not (np.isnan(cells.under(mark)) & cells.numeric).any():
            columns[column] = integers_if_whole(cells.under(mark))
            if shown := cells.proven_marks():
                proven |= shown
                marks[column] = mark
        elif not decimal and not cells.proven_marks():
            undecided.append(column)
        elif decimal:
            notes.append(f"Some numbers in {name!r} do not fit --decimal {decimal!r}.")
    if decimal is None and (commas := [names[i] for i, mark in marks.items() if mark == ","]):
        notes.append(f"Read decimal commas in {listing(commas)}.")
    point_is_usual = decimal != "," and "," not in proven and (delimiter != ";" or "." in proven)
    for column in undecided:
        cells = grid.readings.take(grid.column_codes(body, column))
        if _has_only_points(cells) and point_is_usual:
            columns[column] = integers_if_whole(cells.point)
        elif mark := _borrowed_mark(proven, delimiter):
            columns[column] = integers_if_whole(cells.under(mark))
            notes.append(
                f"Read {names[column]!r} with a decimal {MARK_NAMES[mark]}, like the other "
                "columns; --decimal sets the mark."
            )
    return Numbers(columns, marks, point_is_usual)


def _has_only_points(cells: Readings) -> bool:
    """Whether every ambiguous text is like 1.234, and none like 1,234."""
    return not (np.abs(cells.point) > np.abs(cells.comma)).any()


def _borrowed_mark(proven: set[str], delimiter: str | None) -> str | None:
    """The other columns' decimal mark, if they agree and the delimiter does not tell against it."""
    if proven == {"."} and delimiter != ";":
        return "."
    return "," if proven == {","} and delimiter in (";", "\t") else None


def _text(grid: Grid, codes: np.ndarray, point_is_usual: bool) -> object:
    """A column that is not wholly numeric, with what `clean_column` needs to judge it."""
    cells = grid.readings.take(codes)
    column = pc.if_else(cells.missing, None, grid.texts.take(codes)).to_pandas()
    if 2 * cells.numeric.sum() >= (~cells.missing).sum():
        if not point_is_usual and not cells.proven_marks():
            doubtful = np.abs(cells.point) < np.abs(cells.comma)
            column = column.mask(doubtful, column + AMBIGUOUS_SUFFIX)
        if grid.stored_numbers is not None:  # A stored 1.234 is never a thousand.
            stored = grid.stored_numbers[codes]
            column = column.astype(object).where(np.isnan(stored), stored)
    return column.array
