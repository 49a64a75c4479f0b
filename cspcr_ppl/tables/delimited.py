"""Splitting text into rows and cells, keeping each row's line number."""

import csv
import re
from collections import Counter
from collections.abc import Iterable, Iterator
from itertools import chain, islice

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import as_mask
from cspcr_ppl.tables.grid import Grid, build_grid, check_size

_DELIMITER_NAMES = {
    "tab": "\t",
    "\\t": "\t",
    "space": " ",
    "comma": ",",
    "semicolon": ";",
    "pipe": "|",
}
_CHUNK_SIZE = 1 << 20
_LINE_PADDING = " \t\r\v\f\0\x1a"  # Old programs end a file with one of the last two.
_NumberedRows = tuple[pa.Array, np.ndarray]  # These are lists of cells, and their line numbers.


def split_text(text: str, delimiter: str | None, notes: list[str]) -> tuple[Grid, str]:
    """The cells and their delimiter. A space stands for any run of spaces and tabs."""
    check_size(rows=text.count("\n") - 1)
    if delimiter is not None:
        delimiter = _DELIMITER_NAMES.get(delimiter.lower(), delimiter)
        if len(delimiter) != 1 or delimiter in '"\n\r' or delimiter.isalnum():
            raise InputError(
                f"--delimiter must be one character such as ';', 'tab' or 'space', "
                f"got {delimiter!r}."
            )
    if declared := re.match(r'"?sep=([^\w"\n])"?[,;\t ]*\n', text, re.IGNORECASE):
        delimiter = delimiter or declared[1]
        text = text[declared.end() - 1 :]
    if not text or text.isspace():
        raise InputError("it is empty. Export the table again.")
    delimiter = delimiter or _sniff(text)
    return build_grid(_blocks(text, delimiter, notes)), delimiter


def _chunks(text: str) -> Iterator[str]:
    """Runs of whole lines, without the last line end."""
    start = 0
    while start < len(text):
        end = text.find("\n", min(start + _CHUNK_SIZE, len(text) - 1))
        end = len(text) if end < 0 else end
        yield text[start:end]
        start = end + 1


def _lines(chunks: Iterable[str]) -> Iterator[str]:
    return (line for chunk in chunks for line in chunk.split("\n"))


def _terminated(lines: Iterable[str], delimiter: str) -> Iterator[str]:
    for line in lines:
        yield (line.replace("\t", " ").strip(" ") if delimiter == " " else line) + "\n"


def _sniff(text: str) -> str:
    """The delimiter that gives the most rows one width.

    General sniffers take decimal commas for delimiters, and are thrown by titles.
    """
    lines = _lines(_chunks(text[: 8 * _CHUNK_SIZE]))
    content = (line for line in lines if line.strip() and not line.startswith("#"))
    sample = list(islice(content, 200))
    regular_rows = {delimiter: _rows_of_usual_width(sample, delimiter) for delimiter in "\t;|,"}
    best = max(regular_rows, key=lambda delimiter: regular_rows[delimiter])
    if regular_rows[best] and (best != "," or not _only_decimal_commas(sample)):
        return best
    return " " if _rows_of_usual_width(sample, " ") else ","


def _only_decimal_commas(sample: list[str]) -> bool:
    """Whether the header has no comma, and every other comma could be a decimal mark."""
    return "," not in sample[0] and not re.search(r"\D,|,\D|,\d+,", "\n".join(sample))


def _rows_of_usual_width(sample: list[str], delimiter: str) -> int:
    """How many rows have the usual width; 0 if too few are split at all."""
    widths = []
    try:
        rows = csv.reader(
            _terminated(sample, delimiter), delimiter=delimiter, skipinitialspace=True
        )
        for row in rows:
            widths.append(len(row))
    except csv.Error:
        pass  # A cell is too long. The delimiter is wrong, or the full read will name the line.
    split = [width for width in widths if width > 1]
    if not split:
        return 0
    width, count = Counter(split).most_common(1)[0]
    rows_from_first = len(widths) - widths.index(width)
    enough_are_split = 2 * len(split) > rows_from_first and len(split) >= min(2, len(widths) - 1)
    return count if enough_are_split else 0


def split_fields(chunks: Iterable[str]) -> Iterator[_NumberedRows]:
    """The lines that hold anything, split at runs of spaces and tabs. A quote means nothing.

    This is how PLINK and its kin write. Each chunk is whole lines, without the last line end.
    """
    for _, lines, numbers in _numbered_lines(chunks, " "):
        filled = as_mask(pc.not_equal(lines, ""))
        yield _split(lines.filter(pa.array(filled)), " "), numbers[filled]


def _numbered_lines(
    chunks: Iterable[str], delimiter: str
) -> Iterator[tuple[str, pa.Array, np.ndarray]]:
    """Each chunk, its lines, and their numbers in the file."""
    first = 1
    for chunk in chunks:
        lines = pa.array(chunk.split("\n"), pa.large_string())
        if delimiter == " ":
            lines = pc.ascii_trim(lines, _LINE_PADDING)
        yield chunk, lines, np.arange(first, first + len(lines))
        first += len(lines)


def _split(lines: pa.Array, delimiter: str) -> pa.Array:
    if delimiter == " ":
        return pc.ascii_split_whitespace(lines)
    return pc.split_pattern(lines, delimiter)


def _blocks(text: str, delimiter: str, notes: list[str]) -> Iterator[_NumberedRows]:
    """Split with Arrow for as long as no quote hides a delimiter, a quote or a line end."""
    mark = r"[ \t]+" if delimiter == " " else rf"\x{{{ord(delimiter):x}}}"
    inner = r'[^" \t]' if delimiter == " " else f'[^"{mark}]'
    cell = f'("{inner}+"|{inner}*)' if delimiter == " " else f'("{inner}*"|{inner}*)'
    chunks = _chunks(text)
    for chunk, lines, numbers in _numbered_lines(chunks, delimiter):
        if len(chunk) > 2 * _CHUNK_SIZE:  # A huge line is refused before it is split.
            check_size(columns=pc.max(pc.count_substring_regex(lines, mark)).as_py())
        if '"' in chunk:
            if not pc.all(pc.match_substring_regex(lines, f"^{cell}({mark}{cell})*$")).as_py():
                rest = _lines(chain([chunk], chunks))
                yield from _quoted_blocks(rest, delimiter, int(numbers[0]), notes)
                return
            lines = pc.replace_substring(lines, '"', "")
        yield _split(lines, delimiter), numbers


def _quoted_blocks(
    lines: Iterable[str], delimiter: str, first: int, notes: list[str]
) -> Iterator[_NumberedRows]:
    records = _records(lines, delimiter, first, notes)
    while batch := list(islice(records, 2000)):
        numbers, rows = zip(*batch, strict=True)
        yield pa.array(rows, pa.list_(pa.large_string())), np.array(numbers)


def _records(
    lines: Iterable[str], delimiter: str, first: int, notes: list[str]
) -> Iterator[tuple[int, list[str]]]:
    """Each row's first line number and its cells, by the csv module, which follows quotes."""
    spanned: list[str] = []
    ended = False

    def feed() -> Iterator[str]:
        nonlocal ended
        for line in _terminated(lines, delimiter):
            spanned.append(line)
            yield line
        ended = True

    number, long_rows = first, []
    try:
        for row in csv.reader(feed(), delimiter=delimiter, skipinitialspace=True):
            if ended:
                raise _open_quote(number)
            if len(spanned) > 1:
                # Two stray quotes would swallow the whole rows between them.
                widths = [line.count(delimiter) + 1 for line in spanned if line.strip()]
                if min(widths) >= len(row) > 1:
                    raise _open_quote(number)
                long_rows.append(number)
            yield number, row or [""]
            number += len(spanned)
            spanned.clear()
    except csv.Error:
        raise InputError(
            f"line {number} has an unclosed quote, or a cell of over "
            f"{csv.field_size_limit():,} characters. Close the quote or shorten the cell."
        ) from None
    if long_rows:
        notes.append(
            f"{len(long_rows)} row(s) have a line break within quotes, "
            f"the first on line {long_rows[0]}."
        )


def _open_quote(line: int) -> InputError:
    return InputError(
        f'a quote (") opens on line {line} and does not close in that row. '
        "Close or remove it; if the file was cut short, export it again."
    )
