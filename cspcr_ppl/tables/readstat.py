"""The columns of a Stata, SPSS or SAS file, by pyreadstat."""

import io
import re
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any

import pandas as pd

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.imports import import_extra
from cspcr_ppl.runtime.spelling import listing
from cspcr_ppl.tables.grid import check_size, most_rows
from cspcr_ppl.tables.typed import TypedColumn

# Each key is the end of the name of pyreadstat's reader.
_SIGNATURES = {
    "dta": rb"<stata_dta>|[\x68-\x73][\x01\x02]\x01",
    "sav": rb"\$FL[23]@\(#\)",
    "por": rb"(?s).{40}ASCII SPSS PORT FILE",
    "sas7bdat": rb"\0{12}\xc2\xea\x81\x60",
    "xport": rb"HEADER RECORD\*{7}LIB",
}
_PROGRAMS = {"dta": "Stata", "sav": "SPSS", "por": "SPSS", "sas7bdat": "SAS", "xport": "SAS"}
_XPORT_RECORD = 80
_GUESSED_ENCODING = "cp1252"


def stat_format(content: bytes) -> str | None:
    return next((kind for kind, mark in _SIGNATURES.items() if re.match(mark, content)), None)


def read_stat_file(
    content: bytes, kind: str, path: Path, encoding: str | None, notes: list[str]
) -> list[TypedColumn]:
    """pyreadstat itself blanks the values that the file declares missing."""
    program = _PROGRAMS[kind]
    pyreadstat = import_extra("pyreadstat", "formats", f"this {program} file")
    if kind == "por":
        encoding = None  # A portable file has its own table of characters.
    read = partial(_parse, getattr(pyreadstat, f"read_{kind}"), content, encoding, notes)
    try:
        _, header = read(metadataonly=True)
        row_bytes = sum(header.variable_storage_width.values())
        rows = _count_xport_rows(content, row_bytes) if kind == "xport" else header.number_rows
        check_size(size=(rows or 0) * row_bytes, rows=rows or 0, columns=header.number_columns)
        if content.startswith(b"<stata_dta>") and b"</stata_dta>" not in content[-4096:]:
            raise EOFError("its end is missing")  # The labels come last, and would be lost.
        # Some files do not state their length, so reading stops just past the limits.
        stored, header = read(row_limit=most_rows(header.number_columns, row_bytes) + 1)
        rows = max(map(len, stored.values()), default=0)
        check_size(size=rows * row_bytes, rows=rows, columns=len(stored))
        labels = header.variable_value_labels
        if program == "SAS":
            labels = _catalog_labels(pyreadstat, path, header, encoding, notes)
        elif lost := [name for name in header.variable_to_label if name not in labels]:
            notes.append(
                f"The file lacks the value labels of {listing(lost)}, so their codes were read as "
                "numbers. It may have been cut short."
            )
    except (pyreadstat.ReadstatError, pyreadstat.PyreadstatError, EOFError, UnicodeError) as error:
        raise InputError(
            f"the {program} file is damaged, cut short or in another encoding ({error}). "
            "Save or download it again, or set --encoding."
        ) from None
    return [
        TypedColumn(
            name or f"(column {k + 1})",
            pd.Series(stored.pop(name)),
            labels.get(name, {}),
            ordered=header.variable_measure.get(name) == "ordinal",
        )
        for k, name in enumerate(list(stored))
    ]


def _parse(
    reader: Callable[..., Any],
    content: bytes,
    encoding: str | None,
    notes: list[str],
    **options: Any,
) -> Any:
    """Call the reader, and again with other options if the text or the dates defeat it."""
    named = {"encoding": encoding} if encoding else {}
    try:
        return reader(io.BytesIO(content), output_format="dict", **named, **options)
    except UnicodeDecodeError:
        if encoding:
            raise
        note = f"Guessed the encoding {_GUESSED_ENCODING}; if letters look wrong, set --encoding."
        notes += [] if note in notes else [note]
        return _parse(reader, content, _GUESSED_ENCODING, notes, **options)
    except (OverflowError, ValueError) as error:
        if options.get("disable_datetime_conversion"):
            raise EOFError(error) from None
        notes.append("Read dates as the numbers that the file stores, since some are out of range.")
        return _parse(reader, content, encoding, notes, disable_datetime_conversion=True, **options)


def _count_xport_rows(content: bytes, row_bytes: int) -> int:
    """A transport file does not state its length, so its rows are counted from its bytes."""
    starts = [match.start() for match in re.finditer(rb"HEADER RECORD\*{7}OBS", content)]
    if len(starts) > 1:
        raise InputError(f"it holds {len(starts)} data sets. Save the one that you need alone.")
    if not starts or not row_bytes:
        raise EOFError("it has no data")
    rows, spare = divmod(len(content) - starts[0] - _XPORT_RECORD, row_bytes)
    if len(content) % _XPORT_RECORD or content[len(content) - spare :].strip(b" \0"):
        raise EOFError("its last row is incomplete")
    return rows


def _catalog_labels(
    pyreadstat: Any, path: Path, header: Any, encoding: str | None, notes: list[str]
) -> dict[str, dict[Any, str]]:
    """SAS keeps value labels apart, in a catalog that is named after the table or `formats`."""
    formats = {name: _format_name(label) for name, label in header.variable_to_label.items()}
    beside = (path.with_name(f"{stem}.sas7bcat") for stem in (path.stem, "formats"))
    catalog = next((file for file in beside if file.is_file()), None)
    if catalog is None or not formats:
        return {}
    check_size(size=catalog.stat().st_size)
    _, contents = _parse(pyreadstat.read_sas7bcat, catalog.read_bytes(), encoding, notes)
    known = {_format_name(name): labels for name, labels in contents.value_labels.items()}
    labels = {name: known.get(label, {}) for name, label in formats.items()}
    if any(labels.values()):
        notes.append(f"Read value labels from {catalog.name!r}.")
    return labels


def _format_name(text: str) -> str:
    """The name without the width that may end it, as in `arm8.`."""
    return text.upper().rstrip("0123456789.")
