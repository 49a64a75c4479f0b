"""Reading a table from a file, as people save them."""

import os
from collections.abc import Iterable
from pathlib import Path

import pandas as pd

from cspcr_ppl.runtime.columns import PANDAS_LOCK
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import fold
from cspcr_ppl.tables.cells import MARK_NAMES, frame_from_grid, may_have_row_names
from cspcr_ppl.tables.decoding import decode, is_plain_utf8, load_bytes
from cspcr_ppl.tables.delimited import split_text
from cspcr_ppl.tables.parquet import is_parquet, read_parquet
from cspcr_ppl.tables.r_files import is_r_file, read_r_file
from cspcr_ppl.tables.readstat import read_stat_file, stat_format
from cspcr_ppl.tables.regular import read_regular
from cspcr_ppl.tables.typed import frame_from_columns
from cspcr_ppl.tables.workbooks import is_workbook, read_sheet


def read_table(
    path: str | os.PathLike[str],
    *,
    encoding: str | None = None,
    delimiter: str | None = None,
    decimal: str | None = None,
    sheet: str | int | None = None,
    text_columns: Iterable[str] = (),
) -> pd.DataFrame:
    """Read text, a workbook, or a Parquet, Stata, SPSS, SAS or R file, judged by its content.

    Parameters
    ----------
    path : path-like
        The file, which may be compressed.
    encoding : str, optional
        The text's encoding, such as "cp1250". Detected by default; a byte-order mark wins.
    delimiter : str, optional
        The character between a text file's cells, or "tab" or "space". Detected by default.
    decimal : {".", ","}, optional
        The decimal mark of numbers written as text. Detected by default.
    sheet : str or int, optional
        A workbook's sheet, by name or by number from 1. By default, the first with a table.
        For an R file that holds several data frames, the name or number of one.
    text_columns : iterable of str
        Columns to keep as trimmed text, such as sample IDs. Names that are absent are ignored.

    Returns
    -------
    pandas.DataFrame
        Wholly numeric columns are numeric; the others stay text until an analysis uses them. The
        index is the line in the file, and ``attrs["notes"]`` says what was skipped or guessed.
        Codes with value labels become categories, but a number with a label or two stays a number.
        Values that the file declares missing are missing.

    Raises
    ------
    InputError
        If the file is absent, damaged, too large or no table. The message names the line at fault.
    """
    decimal = {name: mark for mark, name in MARK_NAMES.items()}.get(decimal or "", decimal)
    if decimal not in (None, ".", ","):
        raise InputError(f"--decimal must be '.' or ',', got {decimal!r}.")
    wanted = [text_columns] if isinstance(text_columns, str) else text_columns
    verbatim = {fold(name) for name in wanted}
    notes: list[str] = []
    try:
        file = Path(path).expanduser()
        content = load_bytes(file, notes)
        if sheet is not None and not (is_workbook(content) or is_r_file(content)):
            notes.append("Ignored --sheet: the file is not a workbook.")
        with PANDAS_LOCK:
            if is_parquet(content):
                frame = frame_from_columns(read_parquet(content), decimal, verbatim)
            elif is_r_file(content):
                columns = read_r_file(content, sheet, encoding, notes)
                frame = frame_from_columns(columns, decimal, verbatim)
            elif kind := stat_format(content):
                columns = read_stat_file(content, kind, file, encoding, notes)
                frame = frame_from_columns(columns, decimal, verbatim)
            elif is_workbook(content):
                grid = read_sheet(content, sheet, notes)
                frame = frame_from_grid(grid, None, decimal, verbatim, notes)
            else:
                text = None
                if encoding or not is_plain_utf8(content):
                    text = decode(content, encoding, notes)
                    content = text.encode("utf-8", "surrogatepass")
                regular = read_regular(content, delimiter, decimal, verbatim, notes)
                if regular is None:
                    text = decode(content, None, notes) if text is None else text
                    del content
                    frame = _from_text(text, delimiter, decimal, verbatim, notes)
                else:
                    frame = regular
    except InputError as error:
        raise InputError(f"Cannot read {path}: {error}") from None
    except MemoryError:
        raise InputError(
            f"Cannot read {path}: it does not fit in memory. Save only the columns that you need."
        ) from None
    frame.attrs["notes"] = notes
    return frame


def _from_text(
    text: str, delimiter: str | None, decimal: str | None, verbatim: set[str], notes: list[str]
) -> pd.DataFrame:
    grid, delimiter = split_text(text, delimiter, notes)
    row_names = may_have_row_names(text, grid, delimiter)
    return frame_from_grid(grid, delimiter, decimal, verbatim, notes, row_names)
