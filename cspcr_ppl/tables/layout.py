"""Telling the rows of data from titles, units, totals and footnotes."""

import re

import numpy as np
import pyarrow.compute as pc

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import as_mask
from cspcr_ppl.tables.grid import Grid
from cspcr_ppl.tables.headers import find_header, is_units

_MAX_FOOTER_ROWS = 50
_FOOTNOTE = re.compile(r"#|```|//|\*|\(\d+ rows?|[\w ]+: |\S+ \S+ \S+ \S+")
_SUMMARY = re.compile(r"(grand )?(totals?|totale?|sum|summe|gesamt|mean|average|median):?", re.I)


def locate_table(
    grid: Grid, notes: list[str], *, row_names: bool = False
) -> tuple[dict[int, str], np.ndarray]:
    """The names by column position, and the positions of the data rows.

    `row_names` allows a header that is one cell short, as R writes it.
    """
    has_text = as_mask(pc.not_equal(grid.texts, ""))
    occupied = np.logical_or.reduceat(has_text[grid.codes], grid.starts)
    rows = np.flatnonzero(occupied)
    if not len(rows):
        raise InputError("it is empty. Export the table again.")
    at = find_header(grid, rows)
    header, body = rows[at], rows[at + 1 :]
    _note_skipped(grid, rows[:at], "above the header", notes)
    names = grid.row(header)
    if names[0].startswith("# "):
        names[0] = names[0][2:].strip()
    elif names[0] == "#" and len(body) and grid.counts[body[0]] == len(names) - 1:
        names = names[1:]
    body = _drop_footer(grid, body, len(names), notes)
    if not len(body):
        raise InputError(
            f"it has a header on line {grid.lines[header]} but no rows of data. "
            "Export the table again."
        )
    if n_empty := np.count_nonzero(~occupied[header : body[-1]]):
        notes.append(f"Skipped {n_empty} empty row(s) within the table.")
    body = _drop_repeated_headers(grid, header, body, notes)
    names = _fit_names(grid, names, body, has_text, row_names, notes)
    body = _drop_units(grid, body, notes)
    body = _drop_unlabelled_total(grid, body, notes)
    _note_hash_rows(grid, body, notes)
    return {
        column: name or f"(column {column + 1})"
        for column, name in enumerate(names)
        if name or has_text[grid.column_codes(body, column)].any()
    }, body


def _note_skipped(grid: Grid, rows: np.ndarray, reason: str, notes: list[str]) -> None:
    if len(rows):
        first, last = grid.lines[rows[0]], grid.lines[rows[-1]]
        where = f"line {first}" if len(rows) == 1 else f"{len(rows)} lines from {first} to {last}"
        text = " ".join(grid.filled(rows[0]))
        text = text if len(text) <= 60 else text[:57] + "..."
        notes.append(f"Skipped {where} {reason}: {text!r}.")


def _drop_footer(grid: Grid, body: np.ndarray, width: int, notes: list[str]) -> np.ndarray:
    """The rows without the footnotes and the labelled totals that close the table."""
    end = len(body)
    earliest = max(1, end - _MAX_FOOTER_ROWS)
    remarks = end  # This becomes the first of the closing rows that hold only a remark.
    while width > 1 and remarks > earliest and _is_remark(grid, body[remarks - 1]):
        remarks -= 1
    for at in range(remarks, end):
        # Without an empty line above or the look of a note, it may be data, whole or cut short.
        if body[at] > body[at - 1] + 1 or _FOOTNOTE.match(grid.row(body[at])[0]):
            _note_skipped(grid, body[at:], "below the table", notes)
            end = at
            break
    last = end
    while end > earliest and _is_summary(grid, body[end - 1], body[: end - 1]):
        end -= 1
    _note_skipped(grid, body[end:last], "as a summary of the rows above", notes)
    return body[:end]


def _is_remark(grid: Grid, row: int) -> bool:
    first = grid.row(row)[0]
    if grid.readings.missing[grid.row_codes(row)[0]] or grid.numeric(row)[0]:
        return False
    if len(grid.filled(row)) == 1:
        return True
    # A delimiter splits a remark into several cells.
    return bool(re.match(r"#( |$)|(notes?|source):", first, re.IGNORECASE))


def _is_summary(grid: Grid, row: int, above: np.ndarray) -> bool:
    cells = grid.readings.take(grid.row_codes(row))
    (words,) = np.nonzero(~(cells.numeric | cells.missing))
    if len(words) != 1 or not cells.numeric.any():
        return False
    label = grid.row(row)[words[0]]
    if not _SUMMARY.fullmatch(label):
        return False
    # "Total" is a category if the column has it elsewhere.
    column = grid.column_codes(above[grid.counts[above] > words[0]], words[0])
    return not pc.any(pc.equal(pc.utf8_lower(grid.texts.take(column)), label.lower())).as_py()


def _drop_repeated_headers(
    grid: Grid, header: int, body: np.ndarray, notes: list[str]
) -> np.ndarray:
    names = grid.row(header)
    if grid.numeric(header).any() or len(names) == 1:
        return body
    repeats = body[grid.counts[body] == len(names)]
    for column, name in enumerate(names):
        if not len(repeats):
            return body
        cells = grid.texts.take(grid.column_codes(repeats, column))
        repeats = repeats[as_mask(pc.equal(cells, name))]
    if len(repeats) == len(body):
        return body
    _note_skipped(grid, repeats, "as a repeat of the header", notes)
    return np.setdiff1d(body, repeats, assume_unique=True)


def _fit_names(
    grid: Grid,
    names: list[str],
    body: np.ndarray,
    has_text: np.ndarray,
    row_names: bool,
    notes: list[str],
) -> list[str]:
    """One name for each cell of a row. Ragged rows are refused: their values may have shifted."""
    counts, width = grid.counts[body], int(grid.counts[body[0]])
    if (counts == width).all():
        if width <= len(names) and not any(names[width:]):
            return names[:width]
        extra = range(len(names), width)
        if extra and not any(has_text[grid.column_codes(body, i)].any() for i in extra):
            return names
        if row_names and len(extra) == 1 and len(names) > 1:
            labels = grid.texts.take(grid.column_codes(body, 0))
            if len(labels.unique()) == len(labels):
                notes.append(
                    "The header is one name short, so the first column was taken for row names, "
                    "as R writes them."
                )
                return ["(row names)", *names]
    usual = np.bincount(counts).argmax()
    expected = usual if usual != len(names) and 0 < np.mean(counts != usual) < 0.5 else len(names)
    ragged = body[counts != expected]
    cut = ragged[0] == body[-1] and grid.counts[ragged[0]] < expected
    advice = (
        "The file may have been cut short: export it again, or remove that line."
        if cut
        else "Give each row one cell for each column, quote values that contain the delimiter, "
        "or set --delimiter."
    )
    others = "the header has" if expected == len(names) else "most rows have"
    raise InputError(
        f"line {grid.lines[ragged[0]]} has {grid.counts[ragged[0]]} cell(s), but {others} "
        f"{expected}. {advice}"
    )


def _note_hash_rows(grid: Grid, body: np.ndarray, notes: list[str]) -> None:
    """A few full rows that start with # may have been commented out, or may be data."""
    codes = grid.column_codes(body, 0)
    marked = as_mask(pc.starts_with(grid.texts.take(codes), "#")) & ~grid.readings.missing[codes]
    if 0 < marked.sum() < len(body) / 2:
        notes.append(
            f"Read {marked.sum()} row(s) that start with # as data, the first on line "
            f"{grid.lines[body[marked][0]]}. Delete them if they are comments."
        )


def _drop_units(grid: Grid, body: np.ndarray, notes: list[str]) -> np.ndarray:
    start = 0
    while start < min(2, len(body) - 1) and is_units(grid, body[start], body[start + 1 :]):
        start += 1
    _note_skipped(grid, body[:start], "as units or labels below the header", notes)
    return body[start:]


def _drop_unlabelled_total(grid: Grid, body: np.ndarray, notes: list[str]) -> np.ndarray:
    """The rows without the last, if each of its numbers is the sum of those above it."""
    last = grid.readings.take(grid.row_codes(body[-1]))
    if len(body) < 6 or not (last.numeric | last.missing).all():
        return body
    beyond_chance = False
    for column in np.flatnonzero(last.numeric).tolist():
        values = grid.readings.take(grid.column_codes(body, column)).either
        values = values[np.abs(values) < 1e300]  # This drops NaN, and what would overflow the sum.
        if not len(values) or not np.isclose(values[-1], values[:-1].sum(), rtol=1e-6, atol=0):
            return body
        # In a column of zeros, or of very few values, the sum could agree by chance.
        beyond_chance |= bool(np.count_nonzero(values) > 5 and values[-1] > values[:-1].max())
    if not beyond_chance:
        return body
    _note_skipped(grid, body[-1:], "as the totals of the rows above", notes)
    return body[:-1]
