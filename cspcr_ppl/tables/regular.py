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
from cspcr_ppl.runtime.numerals import MISSING_MARKS, integers_if_whole, marks_missing
from cspcr_ppl.runtime.spelling import fold
from cspcr_ppl.tables.cells import DECIMAL_COMMAS, frame_from_grid
from cspcr_ppl.tables.decoding import with_line_feeds
from cspcr_ppl.tables.delimited import split_text
from cspcr_ppl.tables.grid import PADDING, check_size

_END_LINES = 300  # This is more than the search for a header, units or a footer looks at.
_PIECE_BYTES = 1 << 22
_MOST_THREADS = 4
_WORDS = pa.dictionary(pa.int32(), pa.large_string())
_IDS = pa.large_string()  # A dictionary of values that seldom repeat only costs time.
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
    types = [
        numbers.get(k, _IDS if 2 * values.nunique() > len(sample) else _WORDS)
        for k, (_, values) in enumerate(sample.items())
    ]
    return _Layout(list(sample.columns), types, delimiter, mark, notes)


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
    """Some rows, or None if one is ragged or has a word among numbers."""
    by_position = {str(k): kind for k, kind in enumerate(layout.types)}
    # A small block stays in the processor's cache, but would hold too few rows of a wide table.
    block = 1 << (20 if len(by_position) < 100 else 22)
    try:
        return csv.read_csv(
            pa.BufferReader(pa.py_buffer(content)),
            csv.ReadOptions(column_names=list(by_position), block_size=block, use_threads=False),
            csv.ParseOptions(delimiter=layout.delimiter),
            csv.ConvertOptions(
                column_types=by_position, null_values=_NULLS, decimal_point=layout.decimal
            ),
        )
    except pa.ArrowInvalid:
        return None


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

    @cached_property
    def is_plain(self) -> bool:
        """Whether it is all ASCII beyond "#", and so has no padding, quotes or comments."""
        characters = np.frombuffer(self.values.buffers()[2] or b"", np.int8)
        return bool(characters.min(initial=127) > ord("#"))

    @cached_property
    def trimmed(self) -> pa.Array:
        return self.values if self.is_plain else pc.utf8_trim(self.values, PADDING)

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
