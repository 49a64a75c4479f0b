"""From a VCF record's GT and DS fields to dosages."""

from typing import Any

import numpy as np

from cspcr_ppl.genetics.chromosomes import chromosome_key
from cspcr_ppl.genetics.files.records import Record
from cspcr_ppl.genetics.genotypes import MISSING, compact

_NO_ALLELE = -2  # htslib pads a call of lower ploidy with this.
_ROUNDING = 0.01  # A dosage that was summed from rounded numbers may be out of range by this much.
# This is each character's count of ALT. Two sum to below 0 with a ".", and above 2 with any other.
_COUNTS = np.full(256, 9, np.int8)
_COUNTS[list(b"01.")] = 0, 1, -2


def plain_calls(line: bytes, people: int) -> np.ndarray | None:
    """The calls of a line in which all are like `0/1`, `1|1` or `./.`; None for any other line.

    Most lines are so, and this is ten times as fast as htslib.
    """
    *site, cells = line.rstrip(b"\r\n").split(b"\t", 9)
    if site[8:] != [b"GT"] or len(cells) != 4 * people - 1:
        return None
    first, separator, second, tab = np.frombuffer(cells + b"\t", np.uint8).reshape(-1, 4).T
    calls = _COUNTS.take(first) + _COUNTS.take(second)
    separated = ((separator == ord("/")) | (separator == ord("|"))) & (tab == ord("\t"))
    return np.maximum(calls, MISSING) if calls.max() <= 2 and separated.all() else None


def record_dosages(record: Any, people: int, prefer_calls: bool) -> Record:
    """A cyvcf2 record's DS where it has one, and elsewhere its GT."""
    has_dosages = "DS" in record.FORMAT and len(record.ALT) == 1
    has_dosages &= not (prefer_calls and "GT" in record.FORMAT)
    calls, haploid = np.full(people, MISSING, np.int8), np.zeros(people, bool)
    reason = "" if has_dosages else "no GT calls or DS dosages"
    if "GT" in record.FORMAT:
        calls, haploid, reason = _calls(record)
    if not has_dosages or reason:
        return calls, reason
    # With Number=R, the dosage of REF comes first.
    dosages = record.format("DS")[:, -1]
    # A haploid dosage counts double, unless the file has doubled it.
    if not (dosages[haploid] > 1 + _ROUNDING).any():
        dosages = np.where(haploid, 2 * dosages, dosages)
    if (np.abs(dosages - 1) > 1 + 2 * _ROUNDING).any():
        return calls, "a dosage is not from 0 to 2"
    return compact(np.where(np.isnan(dosages), calls, dosages.clip(0, 2))), ""


def _calls(record: Any) -> tuple[np.ndarray, np.ndarray, str]:
    """The counts of alleles other than REF, which people are haploid, and any fault."""
    alleles = record.genotype.array()[:, :-1]  # The last column says whether it is phased.
    first = alleles[:, 0]
    second = np.full_like(first, _NO_ALLELE) if alleles.shape[1] == 1 else alleles[:, 1]
    haploid = second == _NO_ALLELE
    second = np.where(haploid, first, second)
    polyploid = (alleles[:, 2:] != _NO_ALLELE).any(axis=1)
    called = (first >= 0) & (second >= 0) & ~polyploid
    calls = np.where(called, (first > 0).view(np.int8) + (second > 0), np.int8(MISSING))
    # On an autosome, a lone full stop is a missing call of two alleles.
    if chromosome_key(record.CHROM) not in ("X", "Y", "MT"):
        haploid &= called
    if polyploid.any():
        return calls, haploid, "ploidy above two"
    unlisted = alleles.max() > len(record.ALT)
    return calls, haploid, "a call names an allele that is not listed" if unlisted else ""
