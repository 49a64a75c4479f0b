"""BGEN files, with their .sample files."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy import special

from cspcr_ppl.genetics.chromosomes import Region
from cspcr_ppl.genetics.files.alleles import expected_copies
from cspcr_ppl.genetics.files.bgen_bridge import logging_left_alone, open_reader, seeker
from cspcr_ppl.genetics.files.companions import read_oxford_people
from cspcr_ppl.genetics.files.records import (
    GenotypeFile,
    Record,
    Site,
    StoredRecords,
    describe_site,
    site_table,
)
from cspcr_ppl.genetics.genotypes import MISSING, compact, other_allele
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.runtime.errors import InputError
from cspcr_ppl.runtime.spelling import quoted

REF_ORDERS = ("first", "last")
_PROBES = 200  # About this many variants, spread through the file, show which allele is REF.
_CLEAR = 0.001  # Their majority is believed if a fair coin would give it less often than this.
_FLOAT_ROUNDING = 1e-6  # Probabilities arrive in single precision.
_TEXT_ROUNDING = 0.02  # BGEN 1.1 stores all three, often from text with two or three decimals.


def open_bgen(
    path: Path, region: Region | None, sample_file: Path | None, ref: str | None
) -> GenotypeFile:
    sites, offsets, probes, notes = [], [], [], []
    with open_reader(path) as reader:
        people = _people(path, reader, sample_file)
        step, has_varids = max(1, reader.header.nvariants // _PROBES), False
        size = path.stat().st_size
        for number, variant in enumerate(reader):
            if variant.next_variant_offset > size:
                raise ValueError("its last variant is incomplete")
            if number % step == 0:
                probes.append(variant.fileoffset)
                has_varids |= bool(variant.varid)
            if region is None or region.holds(variant.chrom, variant.pos):
                sites.append((variant.chrom, variant.pos, _id(variant), variant.alleles))
                offsets.append(variant.fileoffset)
    if ref is None and sites:
        ref, why = _infer_ref(path, np.array(probes), has_varids)
        notes.append(
            f"BGEN does not say which allele is REF, so the {ref} was taken for it, {why}. Effects "
            "are for the allele in ALT either way; bgen_ref (--bgen-ref) sets the order."
        )
    variants = site_table(_site(*site, ref_last=ref == "last") for site in sites)
    records = StoredRecords.at(path, offsets, partial(_decode, ref == "last"))
    return GenotypeFile(str(path), people, variants, records, tuple(notes), names_alleles=True)


def _id(variant: Any) -> str:
    return next((name for name in (variant.rsid, variant.varid) if name not in ("", ".")), ".")


def _site(chromosome: str, position: int, id: str, alleles: list[str], ref_last: bool) -> Site:
    ref, *others = alleles[::-1] if ref_last else alleles
    return describe_site(chromosome or ".", position, id, ref, ",".join(others) or ".")


def _infer_ref(path: Path, probes: np.ndarray, has_varids: bool) -> tuple[str, str]:
    """Which allele is REF, and the evidence: in real genomes it is mostly the commoner one."""
    rows = (record.dosages for record in _decode(False, path, probes, 0 * probes))
    means = [row[row >= 0].mean() for row in rows if row.max() >= 0]
    first, last = int(np.less(means, 1).sum()), int(np.greater(means, 1).sum())
    if special.bdtr(min(first, last), first + last, 0.5) < _CLEAR:
        return "first" if first > last else "last", "since it is mostly the commoner one"
    # PLINK leaves one of a variant's two IDs empty, which other programs fill.
    return ("first", "as in UK Biobank") if has_varids else ("last", "as plink2 writes by default")


def _people(path: Path, reader: Any, sample_file: Path | None) -> Names:
    inside = np.array(reader.samples, dtype=str) if reader.header.has_sample_ids else None
    if sample_file is None:
        sample_file = path.with_suffix(".sample")
        if not sample_file.is_file() and inside is not None:
            return Names(str(path), inside)
    if not sample_file.is_file():
        raise InputError(
            f"{sample_file} does not exist. Put the .sample file of {path} there, or, unless "
            "it is the target's own, give it as sample_file (--sample-file)."
        )
    people = read_oxford_people(sample_file)
    if len(people) != reader.header.nsamples:
        raise InputError(
            f"{sample_file} must list the {reader.header.nsamples} people of {path}, got "
            f"{len(people)}. Give the .sample file that came with it."
        )
    if inside is not None:
        # A .sample file may rename everyone, but one that was sorted would mix people up.
        spellings = [people.ids, people.joined()]
        spellings += [] if people.families is None else [people.families]
        if not any(np.array_equal(inside, names) for names in spellings):
            for names in spellings:
                if (moved := np.isin(names, inside) & (names != inside)).any():
                    raise InputError(
                        f"{sample_file} must list people in the order of {path}, but person "
                        f"{moved.argmax() + 1} is {quoted(names[moved.argmax()])} in one and "
                        f"{quoted(inside[moved.argmax()])} in the other. Give the original."
                    )
    return people


def _decode(
    ref_last: bool, path: Path, offsets: np.ndarray, alleles: np.ndarray
) -> Iterator[Record]:
    with open_reader(path) as reader:
        variant_at, header = seeker(reader), reader.header
        for offset, allele in zip(offsets.tolist(), alleles.tolist(), strict=True):
            with logging_left_alone():
                record = _record(variant_at(offset), header, ref_last, allele)
            yield record


def _record(variant: Any, header: Any, ref_last: bool, allele: int) -> Record:
    count, unread = len(variant.alleles), np.full(header.nsamples, MISSING, np.int8)
    if count != 2 and not allele:
        return Record(unread)
    ploidy = variant.ploidy
    if ploidy.max() > 2:
        return Record(unread, "ploidy above two")
    if allele:
        place = count - 1 - allele if ref_last else allele
        return Record(compact(_copies(variant, ploidy, place).clip(max=2)), "", ploidy == 1)
    # A haploid dosage counts double, and one of ploidy 0 is missing.
    scale = np.array([np.nan, 2, 1], np.float32).take(ploidy)
    dosages = compact(np.minimum(variant.alt_dosage * scale, 2))
    exceeds = _exceeds_one(variant, header.layout)
    reason = "genotype probabilities sum to more than 1" if exceeds else ""
    return Record(other_allele(dosages) if ref_last else dosages, reason, ploidy == 1)


def _copies(variant: Any, ploidy: np.ndarray, place: int) -> np.ndarray:
    """Of the allele at this place among several."""
    chances, count = variant.probabilities, len(variant.alleles)
    if not variant.is_phased:
        return expected_copies(chances, ploidy == 1, count, place)
    by_haplotype = chances[:, place::count]
    return np.where(ploidy == 1, 2 * by_haplotype[:, 0], by_haplotype.sum(axis=1))


def _exceeds_one(variant: Any, layout: int) -> bool:
    """Whether someone's stored probabilities sum to more than 1."""
    if variant.is_phased:  # Each haplotype has one stored probability, which cannot exceed 1.
        return False
    chances = variant.probabilities
    if chances.shape[1] < 2:  # Everyone's ploidy is 0.
        return False
    if layout == 1:
        return bool((chances[:, 0] + chances[:, 1] + chances[:, 2] > 1 + _TEXT_ROUNDING).any())
    # The last probability is not stored, and the reader may clip it at 0.
    return bool((chances[:, 0] + chances[:, 1] > 1 + _FLOAT_ROUNDING).any())
