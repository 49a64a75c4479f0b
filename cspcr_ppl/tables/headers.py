"""Recognising the header, and a row of units below it."""

import re
from collections import Counter

import numpy as np

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.grid import Grid

_SAMPLE_ROWS = 200
_MAX_TITLE_ROWS = 2000
_COMMENT = re.compile(r"#|```|//")
_UNIT = re.compile(r":?-+:?|\(.*\)|\[.*\]|%|[mkcµ]?[gml](/\w+)?|mmhg|years?|months?|days?", re.I)


def find_header(grid: Grid, rows: np.ndarray) -> int:
    """Which of the non-empty `rows` has the column names."""
    counts = grid.counts[rows]
    wide = counts[counts > 1]
    # The table's width is taken from the second half of the rows, which is past any preamble.
    votes = Counter(wide[len(wide) // 2 :][:_SAMPLE_ROWS].tolist())
    width = votes.most_common(1)[0][0] if votes else 1
    candidates = range(min(len(rows) - 1, _MAX_TITLE_ROWS))
    at = next((i for i in candidates if not _is_title(grid, rows[i], rows[i + 1 :], width)), 0)
    numeric, names = grid.numeric(rows[at]), grid.filled(rows[at])
    if at and 2 * numeric.sum() >= len(names) and len(grid.filled(rows[at - 1])) > 1:
        return at - 1  # This is a header of the wrong width, which the caller reports.
    numbered = len(names) > 2 and names == [str(i) for i in range(len(names))]
    if numeric.sum() == len(names) and not numbered:
        raise InputError(
            f"line {grid.lines[rows[at]]} has numbers where the column names should be. "
            "Add a header with one name for each column."
        )
    return at


def _is_title(grid: Grid, row: int, below: np.ndarray, width: int) -> bool:
    """Whether a row is a title or a comment, and the header of `width` cells is further down."""
    cells, filled = grid.row(row), grid.filled(row)
    comment = bool(_COMMENT.match(cells[0]))
    if len(filled) == 1 and width > 1:
        return cells != ["", *filled]  # A lone second cell is a header beside an unnamed index.
    if len(filled) > width + 1 or len(cells) < width - 1:
        return True
    # A row that could be the header gives way only to a better one above the data.
    padded = 0 if cells[-1] else len(filled)
    next_header = _next_header(grid, below, width, max(1, width // 2, padded))
    if next_header is None:
        return False
    n_names = len(set(filled)) + (not cells[0])
    stands_apart = below[0] > row + 1 or next_header != below[0]
    fits_worse = (
        len(cells) != grid.counts[next_header] or len(set(grid.filled(next_header))) > n_names
    )
    return comment or stands_apart or fits_worse or filled[0].endswith(":")


def _next_header(grid: Grid, rows: np.ndarray, width: int, sparse: int) -> int | None:
    """The first row that fills more than `sparse` cells, if it looks like a header."""
    for at, row in enumerate(rows[:30]):
        names, below = grid.filled(row), rows[at + 1 :]
        if abs(grid.counts[row] - width) > 1 or len(names) <= sparse:
            continue
        if grid.numeric(row).any() or all(_UNIT.fullmatch(name) for name in names):
            return None
        if _words_over_numbers(grid, row, below, width) and _words_never_recur(grid, row, below):
            return row
        return None
    return None


def is_units(grid: Grid, row: int, below: np.ndarray) -> bool:
    """Whether a row under the header describes the columns and is not data."""
    if grid.numeric(row).any() or not _words_never_recur(grid, row, below):
        return False
    cells = grid.row(row)
    over_numbers = _words_over_numbers(grid, row, below, len(cells))
    if any(re.match(r"[^a-z]*\d", cell, re.IGNORECASE) for cell in over_numbers):
        return False  # Cells such as "<5" and "12 kg" are data.
    if all(re.fullmatch(r":?-{3,}:?", cell) for cell in cells if cell):
        return True
    return len(set(over_numbers)) > 1 or any(_UNIT.fullmatch(cell) for cell in over_numbers)


def _sample(grid: Grid, rows: np.ndarray, width: int) -> np.ndarray:
    """Codes of the first rows that have this width, as a matrix."""
    rows = rows[:_SAMPLE_ROWS]
    return grid.codes[grid.starts[rows[grid.counts[rows] == width], None] + np.arange(width)]


def _words_never_recur(grid: Grid, row: int, below: np.ndarray) -> bool:
    """Whether none of a row's words comes again in its column, as a category would."""
    blank = grid.readings.missing[grid.row_codes(row)]
    sample = _sample(grid, below, grid.counts[row])
    return not any(
        not blank[column] and cell in grid.texts.take(sample[:, column]).to_pylist()
        for column, cell in enumerate(grid.row(row)[:100])
    )


def _words_over_numbers(grid: Grid, row: int, below: np.ndarray, width: int) -> list[str]:
    """A row's cells that stand above columns of numbers and are not missing."""
    sample = grid.readings.take(_sample(grid, below, width))
    numeric = 2 * sample.numeric.sum(axis=0) > (~sample.missing).sum(axis=0)
    blank = grid.readings.missing[grid.row_codes(row)]
    columns = zip(grid.row(row), numeric, blank, strict=False)
    return [cell for cell, numbers, empty in columns if numbers and not empty]
