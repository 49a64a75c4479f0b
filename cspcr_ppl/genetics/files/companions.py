"""The text files that list the people and the variants of a .bed, .pgen or BGEN file."""

import codecs
import io
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.genetics.files.records import Site, describe_site
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted
from cspcr_ppl.tables.delimited import split_fields

_BIM = ["CHROM", "ID", "CM", "POS", "ALT", "REF"]
_FAM = ["FID", "IID", "PAT", "MAT", "SEX"]
_SITE_FIELDS = ("CHROM", "POS", "ID", "REF", "ALT")
_CHUNK_SIZE = 1 << 16


def lines_of(path: Path) -> Iterator[tuple[int, list[str]]]:
    """The number and fields of each line that has any."""
    for rows, numbers in _chunks(path):
        yield from zip(numbers.tolist(), rows.to_pylist(), strict=True)


def _chunks(path: Path) -> Iterator[tuple[pa.Array, np.ndarray]]:
    """Lists of fields, and their lines' numbers. Arrow unpacks a .zst or .gz file."""
    try:
        with io.BufferedReader(pa.input_stream(str(path))) as stream:
            wide = stream.peek(2)[:2] in (codecs.BOM_UTF16_LE, codecs.BOM_UTF16_BE)
            text = io.TextIOWrapper(stream, "utf-16" if wide else "utf-8-sig", "replace")
            # A list of variants may be too long to hold as text.
            chunks = iter(lambda: text.read(_CHUNK_SIZE) + text.readline(), "")
            yield from split_fields(chunk.removesuffix("\n") for chunk in chunks)
    except OSError as error:
        raise InputError(f"Cannot read {path} ({error}); copy or download it again.") from error


def _wrong_width(path: Path, number: int, fields: list[str], columns: list[str]) -> InputError:
    return InputError(
        f"Line {number} of {path} must have the {len(columns)} fields {' '.join(columns)}, "
        f"got {len(fields)}."
    )


def read_sites(path: Path) -> Iterator[Site]:
    """The variants of a .pvar file, or of a .bim file with or without the column of cM."""
    columns: list[str] = []
    has_header = False
    for number, fields in lines_of(path):
        if fields[0] == "#CHROM":
            columns, has_header = ["CHROM", *fields[1:]], True
            if absent := [name for name in _SITE_FIELDS if name not in columns]:
                raise InputError(f"The header on line {number} of {path} must name {absent[0]}.")
        if fields[0].startswith("#"):
            continue
        columns = columns or [name for name in _BIM if name != "CM" or len(fields) != 5]
        # A sixth field in a .bim file without cM leaves the position's column in doubt.
        in_doubt = not has_header and len(columns) == 5 < len(fields)
        if len(fields) < len(columns) or in_doubt:
            raise _wrong_width(path, number, fields, columns)
        row = dict(zip(columns, fields, strict=False))
        yield describe_site(
            row["CHROM"],
            _position(row["POS"], path, number),
            row["ID"],
            row["REF"],
            row["ALT"],
            row.get("FILTER", "."),
            row.get("INFO", "."),
        )


def _position(text: str, path: Path, number: int) -> int:
    """R writes round positions such as 1e+05."""
    try:
        if float(text).is_integer() and abs(float(text)) < 2**53:
            return int(float(text))
    except ValueError:
        pass
    raise InputError(
        f"Line {number} of {path} must have a whole number as its position, got {quoted(text)}."
    )


def read_plink_people(path: Path) -> tuple[Names, np.ndarray]:
    """The people of a .psam file, or of a .fam file with any number of traits, and the males."""
    chunks = list(_chunks(path))
    rows = pa.chunked_array([rows for rows, _ in chunks], pa.list_(pa.large_string()))
    numbers = np.concatenate([np.empty(0, int), *(numbers for _, numbers in chunks)])
    columns, start = _FAM, 0
    while start < len(rows) and (fields := rows[start].as_py())[0].startswith("#"):
        if fields[0] in ("#FID", "#IID"):
            columns = [fields[0][1:], *fields[1:]]
            if "IID" not in columns[:2]:
                raise InputError(f"The header on line {numbers[start]} of {path} must name IID.")
        start += 1
    rows, numbers = rows[start:], numbers[start:]
    if (short := np.flatnonzero(pc.list_value_length(rows).to_numpy() < len(columns))).size:
        raise _wrong_width(path, numbers[short[0]], rows[int(short[0])].as_py(), columns)

    def column(name: str) -> np.ndarray:
        return np.array(pc.list_element(rows, columns.index(name)).to_pylist(), dtype=str)

    ids = [column(name) for name in columns[: columns.index("IID") + 1]]
    males = (
        np.isin(column("SEX"), ["1", "M", "m"]) if "SEX" in columns else np.zeros(len(rows), bool)
    )
    return _names(path, np.column_stack(ids)), males


def is_oxford_types(fields: list[str]) -> bool:
    """Whether these could be a .sample file's second line, which gives each column's type."""
    return fields[0] == "0" and set(fields) <= set("0DCPB")


def read_oxford_people(path: Path) -> Names:
    """The people of a .sample file, which has the columns ID_1 and ID_2, or one column of IDs."""
    lines = list(lines_of(path))
    if len(lines) < 2 or not is_oxford_types(lines[1][1]):
        raise InputError(
            f"{path} must be an Oxford .sample file: a line of names such as 'ID_1 ID_2 missing', "
            "a line of types such as '0 0 0', and a line for each person."
        )
    (_, columns), (_, types), *people = lines
    has_two_ids = types[1:2] == ["0"] and columns[1].lower() != "missing"
    for number, fields in people:
        if len(fields) != len(columns):
            raise _wrong_width(path, number, fields, columns)
    return _names(path, [fields[: 1 + has_two_ids] for _, fields in people])


def _names(path: Path, rows: list[list[str]] | np.ndarray) -> Names:
    """Each row is an ID, after its family's if it has one."""
    if not len(rows):
        raise InputError(f"{path} lists no people.")
    table = np.array(rows, dtype=str)
    return Names(str(path), table[:, -1], table[:, 0] if table.shape[1] == 2 else None)
