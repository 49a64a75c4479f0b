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
    # From the middle on, the data outvote even a long preamble.
    votes = Counter(wide[len(wide) // 2 :][:_SAMPLE_ROWS].tolist())
    width = votes.most_common(1)[0][0] if votes else 1
    candidates = range(min(len(rows) - 1, _MAX_TITLE_ROWS))
    at = next((i for i in candidates if not _is_title(grid, rows[i], rows[i + 1 :], width)), 0)
    numeric, names = grid.numeric(rows[at]), grid.filled(rows[at])
    if at and 2 * numeric.sum() >= len(names) and len(grid.filled(rows[at - 1])) > 1:
        return at - 1  # a header of the wrong width, which is then reported as such
    numbered = len(names) > 2 and names == [str(i) for i in range(len(names))]
    if numeric.sum() == len(names) and not numbered:
        raise InputError(
            f"line {grid.lines[rows[at]]} has numbers where the column names should be. "
            "Add a header with one name for each column."
        )
    return at


def _is_title(grid: Grid, row: int, below: np.ndarray, width: int) -> bool:
    cells, filled = grid.row(row), grid.filled(row)
    comment = bool(_COMMENT.match(cells[0]))
    if len(filled) == 1 and width > 1:
        return cells != ["", *filled]  # that one is a header with an unnamed index
    if len(filled) > width + 1 or len(cells) < width - 1:
        return True
    # A row that could be the header gives way only to a better one above the data.
    padded = 0 if cells[-1] else len(filled)
    rival = _next_header(grid, below, width, max(1, width // 2, padded))
    if rival is None:
        return False
    n_names = len(set(filled)) + (not cells[0])
    return (
        comment
        or below[0] > row + 1
        or rival != below[0]
        or len(cells) != grid.counts[rival]
        or len(set(grid.filled(rival))) > n_names
        or filled[0].endswith(":")
    )


def _next_header(grid: Grid, rows: np.ndarray, width: int, sparse: int) -> int | None:
    """The first row that fills more than `sparse` cells, if it looks like a header."""
    for at, row in enumerate(rows[:30]):
        names, below = grid.filled(row), rows[at + 1 :]
        if abs(grid.counts[row] - width) > 1 or len(names) <= sparse:
            continue
        if grid.numeric(row).any() or all(_UNIT.fullmatch(name) for name in names):
            return None
        if _words_over_numbers(grid, row, below, width) and _stands_out(grid, row, below):
            return row
        return None
    return None


def is_units(grid: Grid, row: int, below: np.ndarray) -> bool:
    """Whether a row under the header describes the columns and is not data."""
    if grid.numeric(row).any() or not _stands_out(grid, row, below):
        return False
    cells = grid.row(row)
    over_numbers = _words_over_numbers(grid, row, below, len(cells))
    if any(re.match(r"[^a-z]*\d", cell, re.IGNORECASE) for cell in over_numbers):
        return False  # "<5" and "12 kg" are data
    if all(re.fullmatch(r":?-{3,}:?", cell) for cell in cells if cell):
        return True
    return len(set(over_numbers)) > 1 or any(_UNIT.fullmatch(cell) for cell in over_numbers)


def _sample(grid: Grid, rows: np.ndarray, width: int) -> np.ndarray:
    """Codes of the first rows that have this width, as a matrix."""
    rows = rows[:_SAMPLE_ROWS]
    return grid.codes[grid.starts[rows[grid.counts[rows] == width], None] + np.arange(width)]


def _stands_out(grid: Grid, row: int, below: np.ndarray) -> bool:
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
