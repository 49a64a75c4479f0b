"""What an open genotype file is, whatever its format."""

import re
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.genotypes import VARIANT_COLUMNS
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.runtime.columns import PANDAS_LOCK
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.imports import import_extra

# Imputation servers use FILTER to say how a variant was obtained.
_NO_FAULT = {".", "", "PASS", "GENOTYPED", "GENOTYPED_ONLY", "TYPED", "TYPED_ONLY", "IMPUTED"}
# Minimac, Beagle, IMPUTE and GLIMPSE state the imputation's quality under these keys.
_NUMBER = r"-?\d*\.?\d+(?:[eE][-+]?\d+)?"
_QUALITY = re.compile(rf"(?:^|;)(?:R2|DR2|INFO|IMPINFO|INFO_SCORE)=({_NUMBER}(?:,{_NUMBER})*)")
SEVERAL_ALLELES = "more than two alleles"


class Record(NamedTuple):
    """One variant's dosages for all the file's people, and any reason not to test it.

    `haploid` marks the people whose dosage has been doubled, if the file says that there are any.
    """

    dosages: np.ndarray
    reason: str = ""
    haploid: np.ndarray | None = None


# From a file, the addresses of records, and the allele to count at each.
Decoder = Callable[[Path, np.ndarray, np.ndarray], Iterator[Record]]


class Site(NamedTuple):
    """A variant's values of `VARIANT_COLUMNS`, and its stated imputation quality or NaN.

    With several ALT alleles, `qualities` is the text that states one for each.
    """

    chromosome: str
    position: int
    id: str
    ref: str
    alt: str
    reason: str
    quality: float
    qualities: str


def describe_site(
    chromosome: str, position: int, id: str, ref: str, alt: str, filters: str = ".", info: str = "."
) -> Site:
    """A `Site` from the fields that VCF has, some of which the other formats lack."""
    reason = ""
    if alt == ".":
        reason = "no ALT allele"
    elif position < 0:
        reason = "excluded by a negative position"
    elif failed := [name for name in filters.split(";") if name.upper() not in _NO_FAULT]:
        reason = f"failed FILTER {';'.join(failed)}"
    elif "," in alt:
        reason = SEVERAL_ALLELES
    stated = match[1] if (match := _QUALITY.search(info)) else "nan"
    quality, qualities = float(stated.partition(",")[0]), stated if "," in alt else ""
    return Site(chromosome, position, id, ref, alt, reason, quality, qualities)


def site_table(sites: Iterable[Site]) -> pd.DataFrame:
    rows = list(sites)
    with PANDAS_LOCK:
        table = pd.DataFrame(rows, columns=[*VARIANT_COLUMNS, "QUALITY", "QUALITIES"])
        return table.astype({"POS": np.int64, "QUALITY": float})


def stamp_of(path: Path) -> tuple[int, int]:
    """The file's size and the time of its last change."""
    status = path.stat()
    return status.st_size, status.st_mtime_ns


@dataclass(frozen=True)
class StoredRecords:
    """Variants in a file. It holds no open file, so any process that sees `path` can read it.

    `decode` yields the records at `addresses`, which have a row for each variant and mean
    something only to it. `alleles` number the ALT allele that each counts; 0 counts them all.
    """

    path: Path
    stamp: tuple[int, int]
    addresses: np.ndarray
    alleles: np.ndarray
    decode: Decoder

    @classmethod
    def at(cls, path: Path, addresses: Any, decode: Decoder) -> "StoredRecords":
        places, alleles = np.array(addresses, np.int64), np.zeros(len(addresses), np.int16)
        # A worker may have another working folder.
        return cls(path.absolute(), stamp_of(path), places, alleles, decode)

    def take(self, rows: np.ndarray) -> "StoredRecords":
        return replace(self, addresses=self.addresses[rows], alleles=self.alleles[rows])

    def __iter__(self) -> Iterator[Record]:
        if not self.path.is_file() or stamp_of(self.path) != self.stamp:
            raise InputError(
                f"{self.path} has changed or gone since it was opened. Leave it as it is during "
                "the run, at a path that every worker can read."
            )
        return self.decode(self.path, self.addresses, self.alleles)


@dataclass(frozen=True)
class HeldRecords:
    """The `columns` of calls that are in memory, with shape (people, variants)."""

    calls: np.ndarray
    columns: np.ndarray

    def take(self, rows: np.ndarray) -> "HeldRecords":
        return HeldRecords(self.calls, self.columns[rows])

    def __iter__(self) -> Iterator[Record]:
        return (Record(self.calls[:, column]) for column in self.columns)

    def __reduce__(self) -> tuple[Any, ...]:
        """A worker is sent only its own columns."""
        return HeldRecords, (self.calls[:, self.columns], np.arange(len(self.columns)))


Records = StoredRecords | HeldRecords


@dataclass(frozen=True)
class GenotypeFile:
    """A file's people, and a row of `variants` for each of its `records`, in the file's order.

    `hard_calls` are the same records, for a format that holds whole calls beside its dosages.
    `names_alleles` says that the records tell a site's ALT alleles apart.
    """

    name: str
    people: Names
    variants: pd.DataFrame
    records: Records
    notes: tuple[str, ...] = ()
    hard_calls: Records | None = None
    names_alleles: bool = False


def import_reader(module: str) -> Any:
    return import_extra(module, "genetics", "Reading this genotype file")
