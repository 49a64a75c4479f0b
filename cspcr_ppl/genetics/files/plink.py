"""PLINK 1 (.bed) and PLINK 2 (.pgen) files."""

import math
import os
from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from cspcr_ppl.genetics.chromosomes import Region, haploid_kind
from cspcr_ppl.genetics.files.companions import read_plink_people, read_sites
from cspcr_ppl.genetics.files.records import (
    Decoder,
    GenotypeFile,
    Record,
    StoredRecords,
    import_reader,
    site_table,
)
from cspcr_ppl.genetics.genotypes import MISSING, compact, other_allele
from cspcr_ppl.runtime.errors import InputError, RustPanic, panics_as_errors

# For each kind of genotype file, the endings of its lists of variants and of people, best first.
_COMPANIONS = {
    ".bed": ((".bim", ".pvar", ".bim.zst", ".pvar.zst"), (".fam", ".psam")),
    ".pgen": ((".pvar", ".pvar.zst", ".bim", ".bim.zst"), (".psam", ".fam")),
}
_MAGIC = b"\x6c\x1b"
_BY_PERSON, _BY_VARIANT = b"\x00", b"\x01"  # These are the two layouts of a .bed file.
_BATCH_CALLS = 2**22
# A .bed file packs four calls into a byte. For each byte, this holds them in four bytes.
_UNPACKED = np.array([2, MISSING, 1, 0], np.int8)[np.arange(256)[:, None] >> [0, 2, 4, 6] & 3]


def find_plink(path: Path) -> Path | None:
    """The .bed or .pgen file that is meant by any file of its set, or by their common prefix."""
    if path.suffix in _COMPANIONS:
        return path
    for kind, (variants, people) in _COMPANIONS.items():
        for end in (variants[0], f"{variants[0]}.zst", people[0]):
            if path.name.endswith(end):
                prefix = str(path).removesuffix(end)
                return _first_present(prefix, (kind, *_COMPANIONS)) or Path(prefix + kind)
    return None if path.is_file() else _first_present(str(path), tuple(_COMPANIONS))


def _first_present(prefix: str, ends: tuple[str, ...]) -> Path | None:
    return next((path for end in ends if (path := Path(prefix + end)).is_file()), None)


def _member(path: Path, ends: tuple[str, ...]) -> Path:
    prefix = str(path.with_suffix(""))
    if present := _first_present(prefix, ends):
        return present
    variants, people = _COMPANIONS[path.suffix]
    raise InputError(
        f"{prefix}{ends[0]} does not exist; PLINK data need a {path.suffix}, a {variants[0]} and "
        f"a {people[0]}."
    )


def open_plink(path: Path, region: Region | None) -> GenotypeFile:
    _, variant_file, people_file = (
        _member(path, ends) for ends in ((path.suffix,), *_COMPANIONS[path.suffix])
    )
    people, males = read_plink_people(people_file)
    sites, numbers, count, extra_alleles = [], [], 0, []
    for count, site in enumerate(read_sites(variant_file), 1):
        extra_alleles += [count - 1] * site.alt.count(",")
        if region is None or region.holds(site.chromosome, site.position):
            sites.append(site)
            numbers.append(count - 1)
    decode: Decoder
    if path.suffix == ".bed":
        decode = partial(_decode_bed, len(people))
        if _bed_layout(path, len(people), count) == _BY_PERSON:
            decode = partial(_decode_bed_by_person, len(people), count)
        records = StoredRecords.at(path, numbers, decode)
    else:
        decode = partial(_decode_pgen, males, count, np.array(extra_alleles, int))
        if count:  # A file that is cut short has lost its last variant.
            list(StoredRecords.at(path, [(count - 1, 0)], decode))
        kinds = [haploid_kind(site.chromosome) for site in sites]
        records = StoredRecords.at(path, np.column_stack([numbers, kinds]), decode)
    variants = site_table(sites)
    return GenotypeFile(str(path), people, variants, records, names_alleles=path.suffix == ".pgen")


def _bed_layout(path: Path, people: int, variants: int) -> bytes:
    """The layout of a .bed file, once its size is known to be right."""
    with path.open("rb") as file:
        magic, layout = file.read(2), file.read(1)
    if magic != _MAGIC or layout not in (_BY_PERSON, _BY_VARIANT):
        raise InputError(f"{path} is not a PLINK 1 file; write one with plink --make-bed.")
    rows, columns = (variants, people) if layout == _BY_VARIANT else (people, variants)
    expected = 3 + rows * math.ceil(columns / 4)
    if path.stat().st_size != expected:
        raise InputError(
            f"{path} must have {expected} bytes for {people} people and {variants} variants, "
            f"got {path.stat().st_size}. It is cut short, or belongs to other files."
        )
    return layout


def _decode_bed(people: int, path: Path, numbers: np.ndarray, _: np.ndarray) -> Iterator[Record]:
    """A look-up is several times as fast as bed-reader."""
    size, words = math.ceil(people / 4), _UNPACKED.view(np.uint32).ravel()
    with path.open("rb") as file:
        for number in numbers.tolist():
            file.seek(3 + number * size)
            packed = np.frombuffer(file.read(size), np.uint8)
            yield Record(words.take(packed).view(np.int8)[:people])


def _decode_bed_by_person(
    people: int, variants: int, path: Path, numbers: np.ndarray, _: np.ndarray
) -> Iterator[Record]:
    counts = {"iid_count": people, "sid_count": variants}
    size = max(1, _BATCH_CALLS // people)
    open_bed = import_reader("bed_reader").open_bed
    try:
        with panics_as_errors(), open_bed(path, num_threads=1, **counts) as reader:
            for start in range(0, len(numbers), size):
                calls = reader.read(np.s_[:, numbers[start : start + size]], dtype="int8")
                yield from map(Record, np.maximum(calls, MISSING, out=calls).T)
    except (RustPanic, ValueError) as error:
        raise InputError(
            f"{path} cannot be read as a PLINK 1 file ({error}). Write it again with plink "
            "--make-bed."
        ) from error


@contextmanager
def _pgen_reader(path: Path, people: int, alleles: np.ndarray) -> Iterator[Any]:
    pgenlib, variants = import_reader("pgenlib"), len(alleles)
    offsets = np.r_[0, alleles.cumsum()].astype(np.uintp) if alleles.max() > 2 else None
    try:
        with pgenlib.PgenReader(
            os.fsencode(path), people, variants, allele_idx_offsets=offsets
        ) as reader:
            yield reader
    except RuntimeError as error:
        detail = error.args[0]
        detail = detail.decode(errors="replace") if isinstance(detail, bytes) else detail
        raise InputError(
            f"{path} cannot be read as a PLINK 2 file of {people} people and {variants} variants "
            f"({detail.strip()}). It is damaged or cut short, or belongs to other files."
        ) from error


def _decode_pgen(
    males: np.ndarray,
    variants: int,
    extra_alleles: np.ndarray,
    path: Path,
    addresses: np.ndarray,
    counted: np.ndarray,
) -> Iterator[Record]:
    """`extra_alleles` has a variant's number once for each of its alleles beyond two.

    An address is a variant's number and its `haploid_kind`.
    """
    alleles, people = 2 + np.bincount(extra_alleles, minlength=variants), len(males)
    dosages, calls = np.empty(people, np.float32), np.empty(people, np.int8)
    haploids = None, males, np.ones(people, bool)
    with _pgen_reader(path, people, alleles) as reader:
        for (number, kind), allele in zip(addresses.tolist(), counted.tolist(), strict=True):
            if alleles[number] > 2:
                reader.read(number, calls, allele_idx=allele)
                copies = np.maximum(calls, MISSING)
                yield Record(copies if allele else other_allele(copies))
            else:
                reader.read_dosages(number, dosages)
                yield Record(compact(dosages), "", haploids[kind])
