"""The cells of one sheet of a workbook."""

import io
import re
import zipfile
import zlib
from bisect import bisect_left
from typing import IO, Any
from xml.etree import ElementTree

import numpy as np
import pyarrow as pa

from cspcr_ppl.runtime.errors import InputError, RustPanic, panics_as_errors
from cspcr_ppl.tables.grid import Grid, build_grid, check_size

_BLOCK_BYTES = 1 << 22
# This matches the address in a cell's opening tag, unless the cell closes at once.
_FILLED_CELL = re.compile(rb"""\sr=["']([A-Z]+)(\d+)["'][^<>]*(?<!/)>\s*<[^/]""")


def is_workbook(content: bytes) -> bool:
    return content.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0"))


def read_sheet(content: bytes, sheet: str | int | None, notes: list[str]) -> Grid:
    from python_calamine import CalamineError, CalamineWorkbook

    try:
        with panics_as_errors():
            workbook = CalamineWorkbook.from_filelike(io.BytesIO(content))
            chosen = _choose(workbook, content, sheet, notes)
    except (
        CalamineError,
        RustPanic,
        ElementTree.ParseError,
        zipfile.BadZipFile,
        zlib.error,
        OSError,
    ) as error:
        raise InputError(
            f"it is not a readable workbook ({error}). Save it again, without a password, "
            "as .xlsx or CSV."
        ) from None
    check_size(rows=chosen.height, columns=chosen.width)
    rows = _rows(chosen)
    ranges = chosen.merged_cell_ranges if _lists_merges(content) else None
    merged = [start[0] + 1 for start, end in ranges or () if end[0] > start[0]]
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


def _rows(sheet: Any) -> list[list[object]]:
    """The cells in Python. Only a date or a duration can fail to become a Python value."""

    def convert(count: int) -> list[list[object]] | None:
        try:
            with panics_as_errors():
                return list(sheet.to_python(nrows=count))
        except (RustPanic, OverflowError, ValueError):
            return None

    if (rows := convert(sheet.height)) is not None:
        return rows
    count = bisect_left(range(sheet.height), True, key=lambda n: convert(n) is None)
    raise InputError(
        f"line {sheet.start[0] + count} has a date or time that is out of range. Correct that "
        "cell, or format it as a number."
    )


def _as_text(cell: object) -> str:
    return repr(cell).removesuffix(".0") if isinstance(cell, float) else str(cell)


def _lists_merges(content: bytes) -> bool:
    """Calamine finds merged cells in every kind of workbook but OpenDocument's."""
    zipped = content.startswith(b"PK")
    return not zipped or "content.xml" not in zipfile.ZipFile(io.BytesIO(content)).namelist()


def _load(workbook: Any, content: bytes, name: str) -> Any:
    """A sheet is loaded as a full rectangle, so one far-off value could exhaust the memory."""
    import python_calamine

    if content.startswith(b"PK"):
        archive = zipfile.ZipFile(io.BytesIO(content))
        if member := _sheet_members(archive).get(name):
            with archive.open(member) as stream:
                _check_extent(stream, name)
    if not hasattr(python_calamine, "MergedCellsNotLoaded"):
        return workbook.get_sheet_by_name(name)  # Before 0.12, it loads merged cells unasked.
    return workbook.get_sheet_by_name(name, load_merged_cells=_lists_merges(content))


def _sheet_members(archive: zipfile.ZipFile) -> dict[str, str]:
    """Where an .xlsx archive keeps each sheet. Other kinds of workbook give nothing."""
    members = {member.lower(): member for member in archive.namelist()}
    parts = [members.get(name) for name in ("xl/workbook.xml", "xl/_rels/workbook.xml.rels")]
    if not all(parts):
        return {}
    book, links = (ElementTree.fromstring(archive.read(part)) for part in parts if part)
    targets = {link.get("Id"): link.get("Target", "").lower() for link in links}
    paths = {}
    for sheet in book.iterfind(".//{*}sheet"):
        link = next((value for key, value in sheet.items() if key.endswith("}id")), None)
        target = targets.get(link, "").removeprefix("/").removeprefix("xl/")
        paths[sheet.get("name", "")] = members.get(f"xl/{target}", "")
    return paths


def _check_extent(stream: IO[bytes], name: str) -> None:
    """Measure the cells that hold something. A sheet's stated extent counts formatted ones too."""
    last_row, last_column, rest = 0, b"", b""
    while block := stream.read(_BLOCK_BYTES):
        text = rest + block
        rest = text[-500:]  # A cell's tag may straddle two blocks.
        if cells := _FILLED_CELL.findall(text):
            columns, rows = zip(*cells, strict=True)
            last_row = max(last_row, *map(int, set(rows)))
            last_column = max(last_column, *set(columns), key=_column_number)
        try:
            check_size(rows=last_row, columns=_column_number(last_column))
        except InputError as error:
            raise InputError(
                f"the sheet {name!r} has values as far as column {last_column.decode()} and "
                f"row {last_row}, so {error}"
            ) from None


def _column_number(letters: bytes) -> int:
    """Columns are numbered in base 26, with A as 1."""
    return sum((letter - 64) * 26**place for place, letter in enumerate(reversed(letters)))


def _choose(workbook: Any, content: bytes, wanted: str | int | None, notes: list[str]) -> Any:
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
    for name in candidates:
        sheet = _load(workbook, content, name)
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
