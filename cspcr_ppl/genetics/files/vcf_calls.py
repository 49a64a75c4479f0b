"""From a VCF record's GT, DS and GP fields to dosages."""

from typing import Any

import numpy as np

from cspcr_ppl.genetics.chromosomes import chromosome_key
from cspcr_ppl.genetics.files.alleles import expected_copies
from cspcr_ppl.genetics.files.records import Record
from cspcr_ppl.genetics.genotypes import MISSING, compact

_NO_ALLELE = -2  # htslib pads a call of lower ploidy with this.
_ROUNDING = 0.01  # A dosage that was summed from rounded numbers may be out of range by this much.
_ROUNDED_SUM = 0.05  # Rounded probabilities may sum to 1 give or take this.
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


def record_dosages(record: Any, people: int, prefer_calls: bool, allele: int) -> Record:
    """A cyvcf2 record's DS where it has one, or else its GP, and elsewhere its GT.

    They count the ALT of the number `allele`, or with 0, all of them.
    """
    count, fields = len(record.ALT), set(record.FORMAT)
    if (count != 1 and not allele) or (prefer_calls and "GT" in fields):
        fields &= {"GT"}
    stated = record.format("DS") if "DS" in fields else None
    if stated is not None and stated.shape[1] < count:  # It does not tell the alleles apart.
        stated, fields = None, fields - {"DS"}
    calls, haploid = np.full(people, MISSING, np.int8), np.zeros(people, bool)
    reason = "" if fields & {"DS", "GP"} else "no GT calls or DS dosages"
    if "GT" in fields:
        calls, haploid, reason = _calls(record, allele)
    if reason or not fields & {"DS", "GP"}:
        return Record(calls, reason)
    if stated is None:
        if (chances := _probabilities(record.format("GP"), count + 1)) is None:
            return Record(calls, "GP does not hold the genotypes' probabilities")
        single = (~np.isnan(chances)).sum(axis=1) == count + 1
        dosages, haploid = (
            expected_copies(chances, single, count + 1, allele or 1),
            haploid | single,
        )
    else:
        dosages = stated[:, (allele or 1) - 1 - count]  # With Number=R, that of REF comes first.
        # A haploid dosage counts double, unless the file has doubled it.
        if not (dosages[haploid] > 1 + _ROUNDING).any():
            dosages = np.where(haploid, 2 * dosages, dosages)
    if (np.abs(dosages - 1) > 1 + 2 * _ROUNDING).any():
        return Record(calls, "a dosage is not from 0 to 2")
    return Record(compact(np.where(np.isnan(dosages), calls, dosages.clip(0, 2))), "", haploid)


def _probabilities(values: np.ndarray, n_alleles: int) -> np.ndarray | None:
    """Scaled to sum to 1, and NaN where missing or all 0. None if they are no such thing."""
    if np.isnan(values).all():
        return np.full((len(values), n_alleles), np.nan)
    if (values < 0).any() or values.shape[1] not in (n_alleles, n_alleles * (n_alleles + 1) // 2):
        return None
    totals = np.nansum(values, axis=1, keepdims=True)
    if totals.max() > 1 + _ROUNDED_SUM:  # Up to version 4.2, VCF has them on the Phred scale.
        values = np.where(totals > 0, 10 ** (-values / 10), np.nan)
        totals = np.nansum(values, axis=1, keepdims=True)
        if (np.abs(totals - 1)[totals > 0] > 2 * _ROUNDED_SUM).any():
            return None
    return np.asarray(values / np.where(totals > 0, totals, np.nan))


def _calls(record: Any, allele: int) -> tuple[np.ndarray, np.ndarray, str]:
    """The counts of the `allele`, or with 0 of all but REF; who is haploid; and any fault."""
    alleles = record.genotype.array()[:, :-1]  # The last column says whether it is phased.
    first = alleles[:, 0]
    second = np.full_like(first, _NO_ALLELE) if alleles.shape[1] == 1 else alleles[:, 1]
    haploid = second == _NO_ALLELE
    second = np.where(haploid, first, second)
    polyploid = (alleles[:, 2:] != _NO_ALLELE).any(axis=1)
    called = (first >= 0) & (second >= 0) & ~polyploid
    one, other = (part == allele if allele else part > 0 for part in (first, second))
    calls = np.where(called, one.view(np.int8) + other, np.int8(MISSING))
    # On an autosome, a lone full stop is a missing call of two alleles.
    if chromosome_key(record.CHROM) not in ("X", "Y", "MT"):
        haploid &= called
    if polyploid.any():
        return calls, haploid, "ploidy above two"
    unlisted = alleles.max() > len(record.ALT)
    return calls, haploid, "a call names an allele that is not listed" if unlisted else ""
