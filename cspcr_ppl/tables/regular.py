"""Reading a long, regular text file with Arrow's parser.

Our own reader judges the file's two ends. Arrow then parses the whole on those terms, and any sign
that the middle is irregular leaves the file to our own reader. So both give the same frame.
"""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cspcr_ppl.data.spelling import fold
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.cells import DECIMAL_COMMAS, frame_from_grid
from cspcr_ppl.tables.delimited import split_text
from cspcr_ppl.tables.grid import PADDING, check_size
from cspcr_ppl.tables.numerals import MISSING_MARKS, integers_if_whole, marks_missing

_END_LINES = 300  # This is more than the search for a header, units or a footer looks at.
_TEXT = pa.dictionary(pa.int32(), pa.string())
_NULLS = [
    *{spell(mark) for mark in MISSING_MARKS for spell in (str.lower, str.upper, str.title)},
    "NaN",
]
_BLANK_ROW = re.compile(r"\n[^\w.?\n]*\n")


@dataclass(frozen=True)
class _Layout:
    """What the ends of a file say about all of it."""

    names: list[str]
    types: list[pa.DataType]
    delimiter: str
    decimal: str
    notes: list[str]


def read_regular(
    text: str, delimiter: str | None, decimal: str | None, verbatim: set[str], notes: list[str]
) -> pd.DataFrame | None:
    """The frame, or None if the text is short, or has anything to skip or refuse."""
    end = len(text)
    while end and text[end - 1] == "\n":
        end -= 1
    ends = _ends(text, end)
    layout = None if ends is None else _judge(ends, delimiter, decimal, verbatim)
    if layout is None:
        return None
    names = layout.names
    content = memoryview(text.encode("utf-8", "surrogatepass"))
    content = content[: len(content) - (len(text) - end)]
    rows = _count_line_ends(content)
    check_size(rows=rows, columns=len(names))
    table = _parse(content, layout)
    del content
    if table is None or table.num_rows != rows:
        return None
    table = table.unify_dictionaries()
    if _has_irregular_text(table, names):
        return None
    columns, all_missing = {}, np.ones(rows, dtype=bool)
    for k, (name, column) in enumerate(zip(names, table.columns, strict=True)):
        columns[k], missing = _convert(column, fold(name) in verbatim)
        all_missing &= missing
    if all_missing.any() and _BLANK_ROW.search(text, 0, end):
        return None
    if _may_end_with_totals([c for c in columns.values() if isinstance(c, np.ndarray)]):
        return None
    frame = pd.DataFrame(columns, index=pd.Index(np.arange(2, rows + 2), name="line"), copy=False)
    frame.columns = pd.Index(names)
    notes += layout.notes
    return frame


def _ends(text: str, end: int) -> str | None:
    """The first and last lines before `end`, or None if there is nothing between them."""
    head, tail = 0, end
    for _ in range(_END_LINES):
        head, tail = text.find("\n", head) + 1, text.rfind("\n", 0, tail)
        if not 0 < head < tail:
            return None
    return text[:head] + text[tail + 1 : end]


def _judge(
    ends: str, delimiter: str | None, decimal: str | None, verbatim: set[str]
) -> _Layout | None:
    """The layout, if the ends are a header and plain rows and nothing else."""
    notes: list[str] = []
    try:
        grid, delimiter = split_text(ends, delimiter, notes)
        sample = frame_from_grid(grid, delimiter, decimal, verbatim, notes)
    except InputError:
        return None
    if not all(note.startswith(DECIMAL_COMMAS) for note in notes) or delimiter not in ",;\t|":
        return None
    if sample.shape != (ends.count("\n"), grid.counts.max()) or sample.shape[1] < 2:
        return None
    marks = {}  # These are the decimal marks that each column of numbers proves.
    for k, (name, values) in enumerate(sample.items()):
        cells = grid.readings.take(grid.column_codes(np.arange(1, len(sample) + 1), k))
        n_words = (cells.words() & ~cells.says_none).sum()
        if values.dtype.kind in "if":
            marks[k] = cells.proven_marks()
        elif fold(name) not in verbatim and n_words <= cells.numeric.sum():
            return None  # These are numbers, with stray words or a decimal mark in doubt.
    proven = set().union(*marks.values())
    mark = decimal or ("," if "," in proven else ".")
    # Unless the mark is beyond doubt, a column that has not shown it may hold only whole numbers.
    is_settled = decimal or (mark == "." and (proven or delimiter != ";"))
    numbers = {k: pa.float64() if is_settled or marks[k] else pa.int64() for k in marks}
    types = [numbers.get(k, _TEXT) for k in range(sample.shape[1])]
    return _Layout(list(sample.columns), types, delimiter, mark, notes)


def _count_line_ends(content: memoryview) -> int:
    characters, step = np.frombuffer(content, np.uint8), 1 << 20
    blocks = (characters[start : start + step] for start in range(0, len(characters), step))
    return sum(int(np.count_nonzero(block == ord("\n"))) for block in blocks)


def _parse(content: memoryview, layout: _Layout) -> pa.Table | None:
    """The rows below the header, or None if one is ragged or has a word among numbers."""
    by_position = {str(k): kind for k, kind in enumerate(layout.types)}
    try:
        return csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)),
            csv.ReadOptions(
                column_names=list(by_position), skip_rows=1, block_size=1 << 22, use_threads=False
            ),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=by_position, null_values=_NULLS, decimal_point=layout.decimal
            ),
        )
    except pa.ArrowInvalid:
        return None


def _distinct(column: pa.ChunkedArray) -> pa.Array:
    return pc.utf8_trim(column.chunk(0).dictionary, PADDING)


def _has_irregular_text(table: pa.Table, names: list[str]) -> bool:
    """Whether the text has a stray quote, a comment or a repeat of the header."""
    has_own_name = []
    for k, column in enumerate(table.columns):
        if column.type == _TEXT:
            pattern = r'["\n]|^\s*#' if k == 0 else r'["\n]'
            if pc.any(pc.match_substring_regex(column.chunk(0).dictionary, pattern)).as_py():
                return True
            has_own_name.append(pc.any(pc.equal(_distinct(column), names[k])).as_py())
    # The name of a column of numbers, had it been repeated, would have stopped the parser.
    named_numbers = len(has_own_name) < len(names) - names[0].startswith("(column")
    return not named_numbers and any(has_own_name)


def _convert(column: pa.ChunkedArray, verbatim: bool) -> tuple[object, np.ndarray]:
    """The column as our own reader gives it, and which of its cells are missing."""
    if column.type != _TEXT:
        numbers = np.require(column.to_numpy(), float, "W")
        return integers_if_whole(numbers), np.isnan(numbers)
    texts = _distinct(column)
    codes = np.concatenate([chunk.indices.to_numpy() for chunk in column.chunks])
    missing = marks_missing(texts)
    shown = texts if verbatim else pc.if_else(missing, None, texts)
    return shown.to_pandas(deduplicate_objects=False).array.take(codes), missing[codes]


def _may_end_with_totals(columns: list[np.ndarray]) -> bool:
    """Whether each number of the last row is about the sum of those above it."""
    filled = [numbers for numbers in columns if not np.isnan(numbers[-1])]
    with np.errstate(all="ignore"):
        sums = (np.nansum(numbers[:-1], dtype=float) for numbers in filled)
        agree = (np.isclose(c[-1], total, rtol=1e-5) for c, total in zip(filled, sums, strict=True))
        return bool(filled) and all(agree)
