"""Reading a table from a file, as people save them."""

import os
import re
from collections.abc import Iterable
from pathlib import Path

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.data.spelling import fold, listing
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.decoding import decode, load_bytes
from cspcr_ppl.tables.delimited import split_text
from cspcr_ppl.tables.grid import PADDING, Grid, check_size
from cspcr_ppl.tables.layout import locate_table
from cspcr_ppl.tables.numerals import AMBIGUOUS_SUFFIX, Readings, read_numerals
from cspcr_ppl.tables.workbooks import is_workbook, read_sheet

_MARK_NAMES = {".": "point", ",": "comma"}


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    text_columns: Iterable[str] = (),
) -> pd.DataFrame:
    """Read delimited text, a workbook or a Parquet file, judged by its content.

    Parameters
    ----------
    path : path-like
        The file, which may be compressed.
    encoding : str, optional
        A text file's encoding, such as "cp1250". Detected by default; a byte-order mark wins.
    delimiter : str, optional
        The character between a text file's cells, or "tab" or "space". Detected by default.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. Detected by default.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. By default, the first with a table.
    text_columns : iterable of str
        Columns to keep as trimmed text, such as sample IDs. Names that are absent are ignored.

    Returns
    -------
    pandas.DataFrame
        Wholly numeric columns are numeric; the others stay text until an analysis uses them. The
        index is the line in the file, and ``attrs["notes"]`` says what was skipped or guessed.

    Raises
    ------
    InputError
        If the file is absent, damaged, too large or no table. The message names the line at fault.
    """
    decimal = {name: mark for mark, name in _MARK_NAMES.items()}.get(decimal or "", decimal)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}.")
    wanted = [text_columns] if isinstance(text_columns, str) else text_columns
    verbatim = {fold(name) for name in wanted}
    notes: list[str] = []
    try:
        content = load_bytes(Path(path).expanduser(), notes)
        if sheet is not None and not is_workbook(content):
            notes.append("Ignored --sheet: the file is not a workbook.")
        if content.startswith(b"PAR1\x15") or content[:4] == content[-4:] == b"PAR1":
            frame = _from_parquet(content, decimal, verbatim)
        elif is_workbook(content):
            grid = read_sheet(content, sheet, notes)
            frame = _from_grid(grid, None, decimal, verbatim, notes)
        else:
            text = decode(content, encoding, notes)
            del content
            grid, delimiter = split_text(text, delimiter, notes)
            row_names = _may_have_row_names(text, grid, delimiter)
            del text
            frame = _from_grid(grid, delimiter, decimal, verbatim, notes, row_names)
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"Cannot read {path}: it does not fit in memory. Save only the columns that you need."
        ) from None
    frame.attrs = {"notes": notes}
    return frame


def _may_have_row_names(text: str, grid: Grid, delimiter: str) -> bool:
    """Whether an extra cell in every row cannot be a value that the delimiter cut in two."""
    if re.match(r'".*\n"', text):
        return True
    if delimiter == " ":
        cells = grid.readings.take(grid.row_codes(int(grid.counts.argmax())))
        words = ~(cells.numeric | cells.missing)
        return not (words[1:] & words[:-1]).any()  # Two words in a row may be one full name.
    return delimiter != ","


def _from_grid(
    grid: Grid,
    delimiter: str | None,
    decimal: str | None,
    verbatim: set[str],
    notes: list[str],
    row_names: bool = False,
) -> pd.DataFrame:
    names, body = locate_table(grid, notes, row_names=row_names)
    check_size(rows=len(body))
    numbers, point_is_usual = _numeric_columns(
        grid, names, body, delimiter, decimal, verbatim, notes
    )
    columns: dict[int, object] = {}
    for column, name in names.items():
        if column in numbers:
            columns[column] = numbers[column]
        elif fold(name) in verbatim:
            columns[column] = grid.texts.take(grid.column_codes(body, column)).to_pandas().array
        else:
            columns[column] = _text(grid, grid.column_codes(body, column), point_is_usual)
    frame = pd.DataFrame(columns, index=pd.Index(grid.lines[body], name="line"), copy=False)
    frame.columns = pd.Index(list(names.values()))
    return frame


def _numeric_columns(
    grid: Grid,
    names: dict[int, str],
    body: np.ndarray,
    delimiter: str | None,
    decimal: str | None,
    verbatim: set[str],
    notes: list[str],
) -> tuple[dict[int, np.ndarray], bool]:
    """The wholly numeric columns, and whether 1.234 has a decimal point in this file.

    The columns that settle their own decimal mark are read first, and the others follow them.
    """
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
            columns[column] = _integers_if_whole(cells.under(mark))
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
            columns[column] = _integers_if_whole(cells.point)
        elif mark := _borrowed_mark(proven, delimiter):
            columns[column] = _integers_if_whole(cells.under(mark))
            notes.append(
                f"Read {names[column]!r} with a decimal {_MARK_NAMES[mark]}, like the other "
                "columns; --decimal sets the mark."
            )
    return columns, point_is_usual


def _has_only_points(cells: Readings) -> bool:
    """Whether every ambiguous text is like 1.234, and none like 1,234."""
    return not (np.abs(cells.point) > np.abs(cells.comma)).any()


def _borrowed_mark(proven: set[str], delimiter: str | None) -> str | None:
    """The other columns' decimal mark, if they agree and the delimiter does not tell against it."""
    if proven == {"."} and delimiter != ";":
        return "."
    return "," if proven == {","} and delimiter in (";", "\t") else None


def _integers_if_whole(values: np.ndarray) -> np.ndarray:
    whole = (np.abs(values) < 2**53).all() and (values == np.rint(values)).all()
    return values.astype(np.int64) if whole else values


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


def _from_parquet(content: bytes, decimal: str | None, verbatim: set[str]) -> pd.DataFrame:
    from pyarrow.parquet import ParquetFile

    try:
        file = ParquetFile(pa.BufferReader(content))
        metadata = file.metadata
        size = sum(metadata.row_group(i).total_byte_size for i in range(metadata.num_row_groups))
        check_size(size=size, rows=metadata.num_rows, columns=metadata.num_columns)
        table = file.read()
        columns = [
            _parquet_column(column, decimal, fold(name) in verbatim)
            for name, column in zip(table.column_names, table.columns, strict=True)
        ]
    except (pa.ArrowException, OSError) as error:
        raise InputError(
            f"the Parquet file is damaged or cut short ({error}). Save or download it again."
        ) from None
    if not table.num_rows or not columns:
        raise InputError("it has no rows of data. Export the table again.")
    frame = pd.DataFrame(dict(enumerate(columns)), copy=False)
    frame.columns = pd.Index([name.strip(PADDING) for name in table.column_names])
    frame.index = pd.RangeIndex(1, len(frame) + 1, name="row")
    return frame


def _parquet_column(column: pa.ChunkedArray, decimal: str | None, verbatim: bool) -> pd.Series:
    if not (verbatim or column.type in (pa.string(), pa.large_string())):
        return column.to_pandas()
    texts = pc.utf8_trim(column.cast(pa.large_string()).fill_null(""), PADDING).combine_chunks()
    if verbatim:
        return texts.to_pandas()
    encoded = texts.dictionary_encode()
    cells = read_numerals(encoded.dictionary).take(encoded.indices.to_numpy())
    mark = decimal or cells.own_mark()
    if mark and not (cells.words() | np.isnan(cells.under(mark)) & cells.numeric).any():
        return pd.Series(_integers_if_whole(cells.under(mark)))
    return pc.if_else(cells.missing, None, texts).to_pandas()
