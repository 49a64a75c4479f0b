"""People's IDs, and finding the people of one file in another."""

from dataclasses import dataclass

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted


@dataclass(frozen=True)
class Names:
    """The IDs in the file or table that messages call `origin`, and any family IDs (FID)."""

    origin: str
    ids: np.ndarray
    families: np.ndarray | None = None

    def __len__(self) -> int:
        return len(self.ids)

    def joined(self, separator: str = "_") -> np.ndarray:
        """The IDs, each after its family's if there are families."""
        if self.families is None:
            return self.ids
        return np.where(self.ids == "", "", self.families + separator + self.ids)

    def labels(self) -> np.ndarray:
        """A name for each person: the ID, or FID_IID if IDs are shared between families."""
        return self.joined() if repeats(self.ids).any() else self.ids


def spelt_ids(column: pd.Series) -> np.ndarray:
    """As text, and empty where one is missing."""
    if isinstance(column.dtype, pd.StringDtype):  # A biobank has too many for a loop.
        return np.array(column.str.strip().fillna("").tolist(), dtype=str)

    def spell(value: object) -> str:
        # One missing ID turns a column of integers into floats.
        if isinstance(value, float) and value.is_integer():
            return str(int(value))
        return "" if pd.isna(value) else str(value).strip()

    return np.array([spell(value) for value in column], dtype=str)


def _in_arrow(ids: np.ndarray) -> pa.Array:
    """Older Arrows take NumPy's text only as `string`, and all cut a long array into chunks."""
    array = pa.array(ids, pa.string()).cast(pa.large_string())
    return array.combine_chunks() if isinstance(array, pa.ChunkedArray) else array


def repeats(ids: np.ndarray) -> np.ndarray:
    """Which IDs have come before. An empty one is no ID."""
    # Codes are given in order, so a new ID has a larger one than any before it.
    codes = _in_arrow(ids).dictionary_encode().indices.to_numpy()
    return (codes <= np.maximum.accumulate(np.r_[-1, codes])[:-1]) & (ids != "")


def first_few(ids: np.ndarray | pd.Series) -> str:
    shown = ", ".join(map(quoted, list(ids[:3])))
    return f"{shown}, …" if len(ids) > 3 else shown


def locate(people: Names, among: Names, notes: list[str]) -> np.ndarray:
    """Each of `people`'s position in `among`, or −1. It fails if nobody can be found."""
    by_id = _positions(people.ids, among.ids)
    if people.families is not None and among.families is not None:
        by_both = _positions(people.joined("\t"), among.joined("\t"))
        # Tools fill in an unknown family in different ways, and then only the IDs agree.
        if 2 * _count(by_both) > _count(by_id):
            return by_both
    if _count(by_id) == min(len(people), len(among)):
        return by_id
    # PLINK joins the two IDs for formats that have only one, such as VCF.
    ways = [by_id]
    if among.families is None:
        ways += [_positions(joined, among.ids) for joined in _joined_spellings(people)]
    if people.families is None:
        ways += [_positions(people.ids, joined) for joined in _joined_spellings(among)]
    best = max(ways, key=_count)
    if not _count(best):
        raise InputError(_why_unmatched(people, among))
    if best is not by_id:
        notes.append("Matched people by names of the form FID_IID, as PLINK writes them.")
    return best


def _joined_spellings(names: Names) -> list[np.ndarray]:
    """FID_IID with the stated family, and with the two that PLINK makes up: the ID, and 0."""
    made_up = [names.ids, np.full(len(names), "0")]
    return [names.joined(), *(Names("", names.ids, families).joined() for families in made_up)]


def _positions(ids: np.ndarray, among: np.ndarray) -> np.ndarray:
    """IDs that are not unique on both sides match nobody, since they might match wrongly."""
    if repeats(ids).any() or repeats(among).any():
        return np.full(len(ids), -1)
    places = pc.index_in(_in_arrow(ids), _in_arrow(among))
    return np.where(ids == "", -1, places.fill_null(-1).to_numpy())


def _count(positions: np.ndarray) -> int:
    return int((positions >= 0).sum())


def _why_unmatched(people: Names, among: Names) -> str:
    for names, other in ((among, people), (people, among)):
        if (again := repeats(names.joined("\t"))).any():
            return (
                f"The sample ID {quoted(names.ids[again.argmax()])} appears twice in "
                f"{names.origin}. Give each person their own ID."
            )
        if other.families is None and (again := repeats(names.ids)).any():
            return (
                f"The ID {quoted(names.ids[again.argmax()])} is shared between families in "
                f"{names.origin}, and {other.origin} has no family IDs to tell them apart. Give "
                "both a column FID, or name people as FID_IID in the one without it."
            )
    return (
        f"No ID in {people.origin} ({first_few(people.labels())}) is in {among.origin} "
        f"({first_few(among.labels())}). Give the column that holds the same IDs; for names of "
        "the form FID_IID, the table needs a column FID too."
    )
