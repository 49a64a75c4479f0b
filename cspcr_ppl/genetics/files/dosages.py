"""A table of dosages that stays in its files until some of it is asked for."""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.genetics.files.records import Records
from cspcr_ppl.genetics.genotypes import MISSING, other_allele

_HELD_CALLS = 2**26


@dataclass(frozen=True)
class Part:
    """What one file supplies of a table.

    Attributes
    ----------
    rows
        In increasing order, the table's row for each of `records`.
    swapped
        For each record, whether it counts the table's REF allele.
    people
        For each column of the table, the person's position in the file, or −1.
    suffix
        What follows a reason that this file gives for not testing a variant.
    """

    records: Records
    rows: np.ndarray
    swapped: np.ndarray
    people: np.ndarray
    suffix: str = ""


@dataclass(frozen=True)
class Dosages:
    """Counts of the ALT allele, of shape (variants, people), with −1 for missing.

    It holds only addresses. `select` a block and send that to a worker, which then `read`s it.
    An array that is read is int8 if its files hold whole counts there, and float32 otherwise.
    """

    parts: tuple[Part, ...]
    shape: tuple[int, int]

    def __len__(self) -> int:
        return self.shape[0]

    def select(self, rows: np.ndarray, people: np.ndarray | slice = slice(None)) -> "Dosages":
        """These variants for these people, each by position and in any order. Nothing is read."""
        rows, parts = np.asarray(rows, np.intp), []
        if len(rows) and not 0 <= rows.min() <= rows.max() < len(self):
            raise IndexError(f"Rows must be from 0 to {len(self) - 1}.")
        for part in self.parts:
            at = part.rows.searchsorted(rows).clip(max=len(part.rows) - 1)
            in_part, columns = np.flatnonzero(part.rows[at] == rows), part.people[people]
            if len(in_part) and (columns >= 0).any():
                records, swapped = part.records.take(at[in_part]), part.swapped[at[in_part]]
                parts.append(
                    replace(part, records=records, rows=in_part, swapped=swapped, people=columns)
                )
        return Dosages(tuple(parts), (len(rows), len(np.arange(self.shape[1])[people])))

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Read these variants, so that code can index this and an array alike."""
        return self.select(rows).read()

    def read(self) -> np.ndarray:
        return self.read_with_reasons()[0]

    def read_with_reasons(self) -> tuple[np.ndarray, list[str]]:
        """The dosages, and for each variant any fault that only its genotypes show."""
        table, reasons = np.full(self.shape, MISSING, np.int8), [""] * len(self)
        for part in self.parts:
            columns = np.flatnonzero(part.people >= 0)
            wanted, supplied = _as_slice(part.people[columns].astype(np.intp)), _as_slice(columns)
            for row, swapped, (values, reason) in zip(
                part.rows.tolist(), part.swapped.tolist(), part.records, strict=True
            ):
                if values.dtype != np.int8 and table.dtype == np.int8:
                    table = table.astype(np.float32)
                table[row, supplied] = other_allele(values[wanted]) if swapped else values[wanted]
                if reason and not reasons[row]:
                    reasons[row] = reason + part.suffix
        return table, reasons


def held(dosages: np.ndarray | Dosages) -> np.ndarray | Dosages:
    """The dosages in memory, unless they are so many that they must be read in chunks as needed."""
    if isinstance(dosages, Dosages) and np.prod(dosages.shape) <= _HELD_CALLS:
        return dosages.read()
    return dosages


def _as_slice(positions: np.ndarray) -> np.ndarray | slice:
    """A run of consecutive positions as a slice, which is far quicker to copy."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
