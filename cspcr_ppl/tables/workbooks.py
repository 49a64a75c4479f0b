"""The cells of one sheet of a workbook."""

import io
import re
import zipfile
import zlib
from typing import Any

import numpy as np
import pyarrow as pa

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.tables.grid import Grid, build_grid, check_size


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(content: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        _check_extent(content)
        chosen = _choose(CalamineWorkbook.from_filelike(io.BytesIO(content)), sheet, notes)
        check_size(rows=chosen.height, columns=chosen.width)
        rows = chosen.to_python()
    except (CalamineError, zipfile.BadZipFile, zlib.error, OSError) as error:
        raise InputError(
            f"it is not a readable workbook ({error}). Save it again, without a password, "
            "as .xlsx or CSV."
        ) from None
    merged = [start[0] + 1 for start, end in chosen.merged_cell_ranges or () if end[0] > start[0]]
    if merged:
        notes.append(
            f"Cells are merged across rows, first on line {min(merged)}. "
            "Only the top row has the value; the others are missing."
        )
    texts = [[_as_text(cell) for cell in row] for row in rows]
    numbers = [cell if type(cell) in (int, float) else np.nan for row in rows for cell in row]
    first = chosen.start[0] + 1
    block = pa.array(texts, pa.list_(pa.large_string())), np.arange(first, first + len(rows))
    return build_grid([block], np.array(numbers, dtype=float))


def _as_text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _check_extent(content: bytes) -> None:
    """A sheet is loaded as a full rectangle, so one far-off cell could exhaust the memory."""
    if not content.startswith(b"PK"):
        return
    archive = zipfile.ZipFile(io.BytesIO(content))
    for name in archive.namelist():
        if name.startswith("xl/worksheets/") and name.endswith(".xml"):
            with archive.open(name) as stream:
                corner = re.search(rb'dimension ref="\w+:([A-Z]+)(\d+)"', stream.read(4096))
            if corner:
                # Columns are numbered in base 26, with A as 1.
                letters = enumerate(reversed(corner[1]))
                columns = sum((letter - 64) * 26**place for place, letter in letters)
                check_size(rows=int(corner[2]), columns=columns)


def _choose(workbook: Any, wanted: str | int | None, notes: list[str]) -> Any:
    from python_calamine import SheetTypeEnum, SheetVisibleEnum

    names = workbook.sheet_names
    listing = ", ".join(map(repr, names))
    if wanted is None:
        candidates = [
            sheet.name
            for sheet in workbook.sheets_metadata
            if sheet.visible == SheetVisibleEnum.Visible and sheet.typ == SheetTypeEnum.WorkSheet
        ]
    else:
        key = str(wanted).strip().casefold()
        candidates = [name for name in names if name.strip().casefold() == key]
        numbered = key.isdecimal() and 1 <= int(key) <= len(names)
        if numbered and (isinstance(wanted, int) or not candidates):
            candidates = [names[int(key) - 1]]
        if not candidates:
            raise InputError(
                f"it has no sheet {wanted!r}. Give --sheet one of {listing}, or a number from 1."
            )
    chosen = None
    for sheet in map(workbook.get_sheet_by_name, candidates):
        if min(sheet.height, sheet.width) > 1:  # A cover sheet has only one row or column.
            chosen = sheet
            break
        if chosen is None and sheet.height:
            chosen = sheet
    if chosen is None:
        raise InputError(f"the sheet is empty. Choose one of {listing} with --sheet.")
    if len(names) > 1 and chosen.name != wanted:
        notes.append(f"Read the sheet {chosen.name!r} of {listing}; --sheet chooses another.")
    return chosen
