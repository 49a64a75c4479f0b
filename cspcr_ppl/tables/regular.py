"""Reading a long, regular text file with Arrow's parser.

Our own reader judges the file's two ends. Arrow then parses the whole on those terms, and any sign
that the middle is irregular leaves the file to our own reader. So both give the same frame.
"""

import os
import re
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from functools import cached_property, partial, reduce
from typing import NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc
from pyarrow import csv

from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import (
    MISSING_MARKS,
    integers_if_whole,
    marks_missing,
    read_numerals,
)
from cspcr_ppl.runtime.spelling import fold
from cspcr_ppl.tables.cells import numeric_columns
from cspcr_ppl.tables.decoding import with_line_feeds
from cspcr_ppl.tables.delimited import split_text
from cspcr_ppl.tables.grid import PADDING, check_size
from cspcr_ppl.tables.layout import locate_table

_END_LINES = 300  # This is more than the search for a header, units or a footer looks at.
_PIECE_BYTES = 1 << 22
_MOST_THREADS = 4
_WORDS = pa.dictionary(pa.int32(), pa.large_string())
_IDS = pa.large_string()  # A dictionary of values that seldom repeat only costs time.
_NULLS = [
    *{spell(mark) for mark in MISSING_MARKS for spell in (str.lower, str.upper, str.title)},
    "NaN",
    "-NaN",
]
_BLANK_ROW = re.compile(r"\n[^\w.?\n]*\n")


@dataclass(frozen=True)
class _Layout:
    """What the ends of a file say about all of it."""

    names: list[str]
    types: list[pa.DataType]
    delimiter: str
    decimal: str
    point_is_usual: bool
    notes: list[str]


def read_regular(
    content: bytes,
    delimiter: str | None,
    decimal: str | None,
    verbatim: set[str],
    notes: list[str],
) -> pd.DataFrame | None:
    """The frame, or None if the UTF-8 text is short, or has anything to skip or refuse."""
    end = len(content)
    while end and content[end - 1] in b"\r\n":
        end -= 1
    ends = _ends(content, end)
    layout = None if ends is None else _judge(ends, delimiter, decimal, verbatim)
    if layout is None:
        return None
    names, body = layout.names, memoryview(content)[:end]
    rows = _count_line_ends(body, b"\r" in content)
    if rows is None:
        return None
    check_size(rows=rows, columns=len(names))
    pieces = _pieces(content, end)
    with ThreadPoolExecutor(_count_threads(len(pieces))) as threads:
        parts = list(threads.map(partial(_parse, layout=layout), pieces))
        if any(part is None for part in parts):
            return None
        table = pa.concat_tables(parts)
        if table.num_rows != rows:
            return None
        as_text = [fold(name) in verbatim for name in names]
        converted = list(threads.map(_convert, table.columns, as_text))
    texts = {k: column.texts for k, column in enumerate(converted) if column.texts is not None}
    if _has_irregular_text(texts, names):
        return None
    if not layout.point_is_usual and any(
        column.has_ambiguous_point() for k, column in texts.items() if not as_text[k]
    ):
        return None
    columns = {k: column.cells for k, column in enumerate(converted)}
    all_missing = reduce(np.logical_and, (column.missing for column in converted))
    if all_missing.any() and _BLANK_ROW.search(_as_text(body)):
        return None
    if _may_end_with_totals([c for c in columns.values() if isinstance(c, np.ndarray)]):
        return None
    frame = pd.DataFrame(columns, index=pd.Index(np.arange(2, rows + 2), name="line"), copy=False)
    frame.columns = pd.Index(names)
    notes += layout.notes
    return frame


def _as_text(content: bytes | memoryview) -> str:
    return with_line_feeds(str(content, "utf-8", "surrogatepass"))


def _ends(content: bytes, end: int) -> str | None:
    """The first and last lines before `end`, or None if there is nothing between them."""
    head, tail = 0, end
    for _ in range(_END_LINES):
        head, tail = content.find(b"\n", head) + 1, content.rfind(b"\n", 0, tail)
        if not 0 < head < tail:
            return None
    return _as_text(content[:head] + content[tail + 1 : end])


def _judge(
    ends: str, delimiter: str | None, decimal: str | None, verbatim: set[str]
) -> _Layout | None:
    """The layout, if the ends are a header and plain rows and nothing else."""
    skipped: list[str] = []
    try:
        grid, delimiter = split_text(ends, delimiter, skipped)
        names, body = locate_table(grid, skipped)
    except InputError:
        return None
    is_whole = (len(body), len(names)) == (ends.count("\n"), grid.counts.max())
    if skipped or not is_whole or len(names) < 2 or delimiter not in ",;\t|":
        return None
    # A note of a doubtful or borrowed mark is never passed on, since Arrow refuses such a column.
    notes: list[str] = []
    numbers = numeric_columns(grid, names, body, delimiter, decimal, verbatim, notes)
    mark = decimal or ("," if "," in numbers.marks.values() else ".")
    types = []
    for k, name in names.items():
        if k in numbers.columns:
            # Unless the mark is beyond doubt, a column that has not shown it must have none.
            is_settled = decimal or numbers.point_is_usual or k in numbers.marks
            types.append(pa.float64() if is_settled else pa.int64())
            continue
        codes = grid.column_codes(body, k)
        cells = grid.readings.take(codes)
        n_words = (cells.words() & ~cells.says_none).sum()
        if fold(name) not in verbatim and n_words <= cells.numeric.sum():
            return None  # These are numbers, with stray words or a decimal mark in doubt.
        types.append(_IDS if 2 * len(np.unique(codes)) > len(body) else _WORDS)
    return _Layout(list(names.values()), types, delimiter, mark, numbers.point_is_usual, notes)


def _count_line_ends(content: memoryview, has_returns: bool) -> int | None:
    """None if a carriage return stands alone, since Arrow would skip the line that it ends."""
    characters, count = np.frombuffer(content, np.uint8), 0
    for block in row_chunks(len(characters) - 1, 1 << 18):
        before_feed = characters[block.start + 1 : block.stop + 1] == ord("\n")
        if has_returns and ((characters[block] == ord("\r")) > before_feed).any():
            return None
        count += int(np.count_nonzero(before_feed))
    return count


def _pieces(content: bytes, end: int) -> list[memoryview]:
    """The lines below the header, in pieces that threads can parse side by side."""
    start, pieces = content.index(b"\n") + 1, []
    while start < end:
        stop = content.find(b"\n", start + _PIECE_BYTES, end) + 1 or end
        pieces.append(memoryview(content)[start:stop])
        start = stop
    return pieces


def _count_threads(n_pieces: int) -> int:
    cores = len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()
    return min(cores or 1, n_pieces, _MOST_THREADS)


def _parse(content: memoryview, layout: _Layout) -> pa.Table | None:
    """Some rows, or None if one is ragged or has a word among numbers.

    Arrow has numerals that we take for words: 0x10 as an integer, and nan(1) or +nan as a float.
    """
    if pa.int64() in layout.types and _has_hexadecimal(content):
        return None
    by_position = {str(k): kind for k, kind in enumerate(layout.types)}
    # A small block stays in the processor's cache, but would hold too few rows of a wide table.
    block = 1 << (20 if len(by_position) < 100 else 22)
    try:
        table = csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)),
            csv.ReadOptions(column_names=list(by_position), block_size=block, use_threads=False),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=by_position, null_values=_NULLS, decimal_point=layout.decimal
            ),
        )
    except pa.ArrowInvalid:
        return None
    floats = (column for column in table.columns if column.type == pa.float64())
    return None if any(pc.any(pc.is_nan(column)).as_py() for column in floats) else table


def _has_hexadecimal(content: memoryview) -> bool:
    characters = np.frombuffer(content, np.uint8)
    before_x = np.flatnonzero((characters[1:] | 0x20) == ord("x"))  # The bit makes it lower case.
    return bool((characters[before_x] == ord("0")).any())


@dataclass(frozen=True)
class _Texts:
    """A column of text: its `values`, and each row's place among them if they are not the rows."""

    values: pa.Array
    codes: pa.ChunkedArray | None

    @classmethod
    def of(cls, column: pa.ChunkedArray) -> "_Texts":
        if column.type == _IDS:
            return cls(pa.concat_arrays(column.chunks), None)
        chunks = column.unify_dictionaries().chunks
        return cls(chunks[0].dictionary, pa.chunked_array([chunk.indices for chunk in chunks]))

    @property
    def characters(self) -> np.ndarray:
        """All its bytes. Those beyond ASCII are negative."""
        return np.frombuffer(self.values.buffers()[2] or b"", np.int8)

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is all ASCII beyond "#", and so has no padding, quotes or comments."""
        return bool(self.characters.min(initial=127) > ord("#"))

    @cached_property
    def trimmed(self) -> pa.Array:
        return self.values if self.is_plain else pc.utf8_trim(self.values, PADDING)

    def has_ambiguous_point(self) -> bool:
        """Whether a cell is like 1.234, which our own reader may mark as doubtful."""
        if self.is_plain and ord(".") not in self.characters:
            return False
        pointed = self.trimmed.filter(pc.match_substring_regex(self.trimmed, "[.．]"))
        return bool(read_numerals(pointed).ambiguous.any())

    def cells(self, verbatim: bool) -> tuple[object, np.ndarray]:
        """The cells, and which are missing. One flag stands for all if none is."""
        texts, missing = self.trimmed, marks_missing(self.trimmed)
        if missing.any() and not verbatim:
            texts = pc.if_else(missing, None, texts)
        if self.codes is None:
            return texts.to_pandas(deduplicate_objects=False).array, missing
        cells = pc.take(texts, self.codes, boundscheck=False).to_pandas().array
        return cells, missing[self.codes.to_numpy()] if missing.any() else np.zeros(1, dtype=bool)


def _has_irregular_text(texts: dict[int, _Texts], names: list[str]) -> bool:
    """Whether the text has a stray quote, a comment or a repeat of the header."""
    for k, column in texts.items():
        pattern = r'["\n]|^\s*#' if k == 0 else r'["\n]'
        if not column.is_plain and pc.any(pc.match_substring_regex(column.values, pattern)).as_py():
            return True
    # The name of a column of numbers, had it been repeated, would have stopped the parser.
    if len(texts) < len(names) - names[0].startswith("(column"):
        return False
    return any(pc.any(pc.equal(column.trimmed, names[k])).as_py() for k, column in texts.items())


class _Column(NamedTuple):
    cells: object
    missing: np.ndarray
    texts: _Texts | None = None


def _convert(column: pa.ChunkedArray, verbatim: bool) -> _Column:
    """The column as our own reader gives it, and which of its cells are missing."""
    if column.type in (_WORDS, _IDS):
        texts = _Texts.of(column)
        return _Column(*texts.cells(verbatim), texts)
    numbers = np.require(column.to_numpy(), float, "W")
    return _Column(integers_if_whole(numbers), np.isnan(numbers))


def _may_end_with_totals(columns: list[np.ndarray]) -> bool:
    """Whether each number of the last row is about the sum of those above it."""
    filled = [numbers for numbers in columns if not np.isnan(numbers[-1])]
    with np.errstate(all="ignore"):
        sums = (np.nansum(numbers[:-1], dtype=float) for numbers in filled)
        agree = (np.isclose(c[-1], total, rtol=1e-5) for c, total in zip(filled, sums, strict=True))
        return bool(filled) and all(agree)
