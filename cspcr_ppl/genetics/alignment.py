"""Matching the variants and alleles of a target file to those of a source file."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.clusters import CallFile, VariantCalls
from cspcr_ppl.genetics.genotypes import MISSING, chromosome_key

_STRAND_AMBIGUOUS = "strand-ambiguous alleles"
_ABSENT = "absent from the target's file"
_COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}


class TargetPanel:
    """The target's calls, found by chromosome, position and alleles."""

    def __init__(self, blocks: Iterable[VariantCalls], store: CallFile, same_strand: bool) -> None:
        tables = []
        for variants, calls in blocks:
            tables.append(variants)
            store.append(calls)
        self._store, self._same_strand = store, same_strand
        self._variants = pd.concat(tables, ignore_index=True)
        self._reasons = self._variants["REASON"].tolist()
        self._matched = np.zeros(len(self._variants), bool)
        self._tally: Counter[str] = Counter()
        self._sites = defaultdict(list)
        for row, (site, alleles) in enumerate(_sites(self._variants)):
            self._sites[site].append((row, alleles))

    def align(self, variants: pd.DataFrame, calls: np.ndarray) -> VariantCalls:
        """Add the target's counts of the source's ALT allele to a block of the source."""
        found = np.full((len(variants), self._store.people), MISSING, np.int8)
        reasons = []
        for place, (site, alleles) in enumerate(_sites(variants)):
            row, swapped, reason = self._find(site, alleles)
            if row is not None:
                self._matched[row] = True
                counts = self._store.read(row, row + 1)[0]
                found[place] = np.where(counts < 0, MISSING, 2 - counts) if swapped else counts
            reasons.append(reason)
        merged = variants["REASON"].where(variants["REASON"] != "", reasons)
        return variants.assign(REASON=merged), np.c_[calls, found]

    def _find(
        self, site: tuple[str, int], alleles: tuple[str, ...]
    ) -> tuple[int | None, bool, str]:
        """The target's row, whether its REF and ALT are swapped, and why it is of no use."""
        if site not in self._sites:
            return None, False, _ABSENT
        complement = tuple(_COMPLEMENT.get(allele, "") for allele in alleles)
        spellings = [(alleles, False, False), (alleles[::-1], True, False)]
        if all(complement) and not self._same_strand:
            spellings += [(complement, False, True), (complement[::-1], True, True)]
        for spelling, swapped, flipped in spellings:
            rows = [row for row, listed in self._sites[site] if listed == spelling]
            if not rows:
                continue
            if self._reasons[rows[0]]:
                return rows[0], swapped, f"{self._reasons[rows[0]]} in the target"
            if len(rows) > 1:
                return rows[0], swapped, "listed twice in the target's file"
            # A/T and C/G read the same from the other strand, with REF and ALT swapped.
            if complement == alleles[::-1] and not self._same_strand:
                self._tally[_STRAND_AMBIGUOUS] += 1
                return rows[0], swapped, _STRAND_AMBIGUOUS
            # A/AT against AT/A may be an insertion and a deletion: two variants.
            if swapped and len(alleles[0]) != len(alleles[1]):
                return rows[0], swapped, "indel with REF and ALT swapped in the target's file"
            self._tally.update(matched=1, swapped=int(swapped), flipped=int(flipped))
            return rows[0], swapped, ""
        return None, False, "other alleles in the target's file"

    def unmatched(self) -> pd.DataFrame:
        """The target's variants that `align` has not met in the source."""
        return self._variants[~self._matched].assign(REASON="no match in the source's file")

    def note(self) -> str:
        """How the variants were matched, for the user."""
        tally = self._tally
        text = (
            f"Matched {tally['matched']:,} variants of the two files: {tally['swapped']:,} with "
            f"REF and ALT swapped, {tally['flipped']:,} on the other strand."
        )
        if tally[_STRAND_AMBIGUOUS]:
            text += (
                f" Skipped {tally[_STRAND_AMBIGUOUS]:,} strand-ambiguous SNPs (A/T or C/G); if the "
                "files use one strand, keep them with same_strand=True or --same-strand."
            )
        return text


def _sites(variants: pd.DataFrame) -> Iterable[tuple[tuple[str, int], tuple[str, ...]]]:
    for chromosome, position, ref, alt in variants[["CHROM", "POS", "REF", "ALT"]].to_numpy():
        yield (chromosome_key(chromosome), position), (ref.upper(), alt.upper())
