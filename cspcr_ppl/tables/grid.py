"""The cells of a file before any of them has a meaning, and the limits on their number."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.numerals import Readings, read_numerals

MAX_FILE_BYTES = 2_000_000_000
MAX_TABLE_ROWS = 10_000_000
MAX_TABLE_COLUMNS = 20_000
MAX_TABLE_CELLS = 200_000_000

PADDING = " \t\n\r\v\f\0\x1a\u00a0\u2007\u2009\u200b\u202f\u3000\ufeff"


def check_size(*, size: int = 0, rows: int = 0, columns: int = 0, cells: int = 0) -> None:
    for count, limit, unit in (
        (size, MAX_FILE_BYTES, "bytes (uncompressed)"),
        (rows, MAX_TABLE_ROWS, "rows"),
        (columns, MAX_TABLE_COLUMNS, "columns"),
        (max(cells, rows * columns), MAX_TABLE_CELLS, "cells"),
    ):
        if count > limit:
            raise InputError(
                f"it is past the limit of {limit:,} {unit}. "
                "Save only the rows and columns that the analysis needs."
            )


def most_rows(columns: int, row_bytes: int) -> int:
    """The most rows of this width that the limits allow."""
    by_cells, by_bytes = MAX_TABLE_CELLS // max(columns, 1), MAX_FILE_BYTES // max(row_bytes, 1)
    return min(MAX_TABLE_ROWS, by_cells, by_bytes)


@dataclass(frozen=True)
class Grid:
    """Rows of any length. Cells are codes into `texts`, so a repeated value is parsed once.

    Attributes
    ----------
    texts, readings
        The cells' texts, and what each says as a number.
    codes
        For each cell, row after row, its position in `texts`.
    starts, counts, lines
        For each row: its first position in `codes`, its number of cells, and its line in the file.
    stored_numbers
        For each text, the number that a workbook stored, or NaN. None for a text file.
    """

    texts: pa.Array
    readings: Readings
    codes: np.ndarray
    starts: np.ndarray
    counts: np.ndarray
    lines: np.ndarray
    stored_numbers: np.ndarray | None = None

    def row_codes(self, row: int) -> np.ndarray:
        return self.codes[self.starts[row] : self.starts[row] + self.counts[row]]

    def row(self, row: int) -> list[str]:
        return self.texts.take(self.row_codes(row)).to_pylist()

    def filled(self, row: int) -> list[str]:
        return [cell for cell in self.row(row) if cell]

    def numeric(self, row: int) -> np.ndarray:
        return self.readings.take(self.row_codes(row)).numeric

    def column_codes(self, rows: np.ndarray, column: int) -> np.ndarray:
        return self.codes[self.starts[rows] + column]


def build_grid(
    blocks: Iterable[tuple[pa.Array, np.ndarray]], stored_numbers: np.ndarray | None = None
) -> Grid:
    """Join blocks of (rows as lists of text, line numbers), and trim the cells.

    `stored_numbers` has an entry for each cell of a workbook: its number, or NaN.
    """
    texts, codes, counts, lines = [], [], [], []
    n_texts = n_cells = 0
    for rows, numbers in blocks:
        counts.append(pc.list_value_length(rows).to_numpy().astype(np.int32))
        cells = rows.flatten()
        n_cells += len(cells)
        check_size(columns=counts[-1].max(), cells=n_cells)
        if stored_numbers is None:
            encoded = cells.dictionary_encode()
            cells, indices = encoded.dictionary, encoded.indices.to_numpy()
        else:
            indices = np.arange(len(cells), dtype=np.int32)
        texts.append(pc.utf8_trim(cells, PADDING).cast(pa.large_string()))
        codes.append(indices + n_texts)
        lines.append(numbers)
        n_texts += len(cells)
    joined, lengths = pa.concat_arrays(texts), np.concatenate(counts)
    return Grid(
        texts=joined,
        readings=read_numerals(joined, stored_numbers),
        codes=np.concatenate(codes),
        starts=np.cumsum(lengths, dtype=np.int64) - lengths,
        counts=lengths,
        lines=np.concatenate(lines),
        stored_numbers=stored_numbers,
    )
