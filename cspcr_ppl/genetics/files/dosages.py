"""A table of dosages that stays in its files until some of it is asked for."""

from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.genetics.files.records import Records
from cspcr_ppl.genetics.genotypes import MISSING, other_allele

_HELD_BYTES = 2**28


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
    `whole` says that all of them are known to be whole.
    """

    parts: tuple[Part, ...]
    shape: tuple[int, int]
    whole: bool = False

    @property
    def most_held(self) -> int:
        """How many variants one piece of work may hold in memory."""
        return _HELD_BYTES // (self.shape[1] * (1 if self.whole else 4))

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
        shape = len(rows), len(np.arange(self.shape[1])[people])
        return Dosages(tuple(parts), shape, self.whole)

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """Read these variants, so that code can index this and an array alike."""
        return self.select(rows).read()

    def read(self) -> np.ndarray:
        return self.read_with_reasons()[0]

    def read_with_reasons(self) -> tuple[np.ndarray, list[str], dict[int, np.ndarray]]:
        """The dosages, any fault that each variant's genotypes show, and by row who is haploid."""
        table, reasons = np.full(self.shape, MISSING, np.int8), [""] * len(self)
        haploids: dict[int, np.ndarray] = {}
        for part in self.parts:
            columns = np.flatnonzero(part.people >= 0)
            wanted, supplied = _as_slice(part.people[columns].astype(np.intp)), _as_slice(columns)
            for row, swapped, (values, reason, haploid) in zip(
                part.rows.tolist(), part.swapped.tolist(), part.records, strict=True
            ):
                if values.dtype != np.int8 and table.dtype == np.int8:
                    table = table.astype(np.float32)
                table[row, supplied] = other_allele(values[wanted]) if swapped else values[wanted]
                if reason and not reasons[row]:
                    reasons[row] = reason + part.suffix
                if haploid is not None and values.dtype != np.int8:
                    own = haploids.setdefault(row, np.zeros(self.shape[1], bool))
                    own[supplied] = haploid[wanted]
        return table, reasons, haploids


class Calls:
    """Dosages of which the rows `kept` are in memory. The others are read when asked for."""

    def __init__(self, dosages: Dosages, kept: np.ndarray) -> None:
        self.shape, self._dosages, self._values = dosages.shape, dosages, dosages[kept]
        self._places = np.full(len(dosages), -1)
        self._places[kept] = np.arange(len(kept))

    def __len__(self) -> int:
        return self.shape[0]

    def __getitem__(self, rows: np.ndarray) -> np.ndarray:
        """The result may be a view, so it must not be changed."""
        places = self._places[rows]
        return self._values[_as_slice(places)] if (places >= 0).all() else self._dosages[rows]


def held(dosages: Dosages, needed: np.ndarray) -> Calls:
    """All the dosages in memory, or if they are too many, only those that are `needed` most."""
    return Calls(dosages, np.arange(len(dosages)) if len(dosages) <= dosages.most_held else needed)


def _as_slice(positions: np.ndarray) -> np.ndarray | slice:
    """A run of consecutive positions as a slice, which is far quicker to copy."""
    if len(positions) and (np.diff(positions) == 1).all():
        return slice(positions[0], positions[-1] + 1)
    return positions
