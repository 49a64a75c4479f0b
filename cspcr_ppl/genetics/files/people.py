"""Tables of people as PLINK and the Oxford tools write them: traits, covariates and components."""

import os
import re
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.genetics.files.companions import is_oxford_types
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import marks_missing
from cspcr_ppl.runtime.spelling import fold, listing
from cspcr_ppl.tables.decoding import decode, load_bytes
from cspcr_ppl.tables.delimited import split_fields
from cspcr_ppl.tables.reading import read_table

# These are the usual names of the columns of IDs, the most specific first.
PERSON_COLUMNS = ("IID", "#IID", "ID_2", "ID_1", "ID")
FAMILY_COLUMNS = ("FID", "#FID", "ID_1")
_PEDIGREE = ["FID", "IID", "PAT", "MAT", "SEX"]
_NUMBER = re.compile(r"[-+]?(\d+\.?\d*|\.\d+)([eE][-+]?\d+)?|NA|nan")


def read_people(
    path: str | os.PathLike[str], id: str, prefix: str, decimal: str | None = None
) -> pd.DataFrame:
    """Read one of PLINK's or Oxford's tables, or else any table that `read_table` reads.

    The columns of a file without a header are named FID, IID, and `prefix` with 1, 2, ….
    ``attrs["file"]`` is the file's name, for messages.
    """
    ids = [id, *PERSON_COLUMNS, *FAMILY_COLUMNS]
    table = None
    if decimal not in (",", "comma"):
        table = _read_fields(Path(path).expanduser(), {fold(name) for name in ids}, prefix)
    if table is None:
        table = read_table(path, decimal=decimal, text_columns=ids)
    table.attrs["file"] = str(path)
    return table


def _read_fields(path: Path, ids: set[str], prefix: str) -> pd.DataFrame | None:
    """None unless the file is of theirs, with fields between any mix of spaces and tabs."""
    notes: list[str] = []
    try:
        text = decode(load_bytes(path, notes), None, notes)
    except InputError:
        return None  # `read_table` reads it, or says what is wrong.
    ((rows, numbers),) = split_fields([text])
    for skipped, row in enumerate(rows):
        fields = row.as_py()
        if not fields[0].startswith("#") or any(fold(word) in ids for word in fields[:2]):
            rows, numbers = rows[skipped:], numbers[skipped:]
            break
    if len(rows) < 2:
        return None
    *start_lines, rest = text.split("\n", numbers[1] - 1)
    first_line, second_line = start_lines[numbers[0] - 1], rest.partition("\n")[0]
    # Other tables quote their cells, or have commas in or between them.
    if any(mark in first_line or mark in rest for mark in '",;|'):
        return None
    first, second = rows[:2].to_pylist()
    # Below other names, a line such as "0 0 0" is a person.
    is_oxford = fold(first[0]) == "id_1" or (first[0] == "ID" and set(second) != {"0"})
    types = second if is_oxford and is_oxford_types(second) else []
    has_header = any(fold(field) in ids for field in first)
    if has_header and not (types or first[0].upper() in ("FID", "IID", "#FID", "#IID")):
        return None
    if _has_spaces_in_cells(first_line.strip(), second_line.strip()):
        return None
    if not has_header and not _is_data(rows):
        return None
    names = first if has_header else _default_names(path, len(first), prefix)
    widths = pc.list_value_length(rows).to_numpy()
    if (ragged := widths != len(names)).any():
        if has_header and not types:
            return None  # Between tabs, a cell may be empty or hold a space.
        raise InputError(
            f"Line {numbers[ragged.argmax()]} of {path} has {widths[ragged.argmax()]} fields, "
            f"but must have {len(names)}. Write NA for a missing value."
        )
    if not has_header:
        notes.append(f"{path.name} has no header, so its columns were named {listing(names)}.")
    start = has_header + bool(types)
    columns = {
        k: _column(pc.list_element(rows[start:], k), fold(name) in ids, types[k] if types else "")
        for k, name in enumerate(names)
    }
    table = pd.DataFrame(columns).set_axis(names, axis=1)
    table.index, table.attrs = pd.Index(numbers[start:], name="line"), {"notes": notes}
    return table


def _has_spaces_in_cells(first: str, second: str) -> bool:
    """Whether two lines have as many cells between tabs, but spaces in other cells."""
    one, other = ([len(cell.split()) for cell in line.split("\t")] for line in (first, second))
    return len(one) == len(other) > 1 and one != other


def _is_data(rows: pa.Array) -> bool:
    """Whether the first line is a person: two IDs, then a number or a category that recurs."""
    first, *others = rows[:200].to_pylist()
    if len(first) < 3 or 2 * sum(len(row) == len(first) for row in others) < len(others):
        return False
    recurs = any(row[2:3] == first[2:3] for row in others)
    return recurs or bool(_NUMBER.fullmatch(first[2]))


def _default_names(path: Path, width: int, prefix: str) -> list[str]:
    """The names that PLINK 2 gives."""
    start = ["FID", "IID"]
    if ".fam" in path.suffixes[-2:] or ".psam" in path.suffixes[-2:]:
        start, prefix = _PEDIGREE, "PHENO"
    elif ".eigenvec" in path.suffixes[-2:]:
        prefix = "PC"
    return [*start, *(f"{prefix}{k + 1}" for k in range(width - len(start)))]


def _column(cells: pa.Array, is_id: bool, oxford_type: str) -> pd.Series:
    if is_id:
        return cells.to_pandas()
    cells = pc.if_else(marks_missing(cells), None, cells)
    try:
        values = cells.cast(pa.float64()).to_pandas()
    except pa.ArrowInvalid:
        return cells.to_pandas()
    if values.isna().sum() > cells.null_count:  # Arrow took a word such as nan(1) for NaN.
        return cells.to_pandas()
    # A discrete covariate's numbers are labels.
    return values.astype("category") if oxford_type == "D" else values
