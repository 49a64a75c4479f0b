"""Matching the variants and alleles of the target's files to those of the source's."""

from collections import Counter, defaultdict
from collections.abc import Iterable

import pandas as pd

from cspcr_ppl.genetics.chromosomes import chromosome_key

_STRAND_AMBIGUOUS = "strand-ambiguous alleles"
_ABSENT = "absent from the target's file"
COMPLEMENT = {"A": "T", "C": "G", "G": "C", "T": "A"}


def align(
    source: pd.DataFrame, target: pd.DataFrame, same_strand: bool, notes: list[str]
) -> pd.DataFrame:
    """For each variant of `source`, its `ROW` in `target` or −1, and how the two agree.

    `SWAPPED` says that the target counts the source's REF, and `REASON` why a match is of no use.
    """
    panel = _Panel(target, same_strand)
    matches = [panel.find(site, alleles) for site, alleles in _sites(source)]
    notes.append(panel.note())
    return pd.DataFrame(matches, source.index, ["ROW", "SWAPPED", "REASON"])


class _Panel:
    """The target's variants, found by chromosome, position and alleles."""

    def __init__(self, variants: pd.DataFrame, same_strand: bool) -> None:
        self._same_strand = same_strand
        self._reasons = variants["REASON"].tolist()
        self._tally: Counter[str] = Counter()
        self._sites = defaultdict(list)
        for row, (site, alleles) in enumerate(_sites(variants)):
            self._sites[site].append((row, alleles))

    def find(self, site: tuple[str, int], alleles: tuple[str, ...]) -> tuple[int, bool, str]:
        """The target's row or −1, whether its REF and ALT are swapped, and why it is of no use."""
        if site not in self._sites:
            return -1, False, _ABSENT
        complement = tuple(COMPLEMENT.get(allele, "") for allele in alleles)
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
        return -1, False, "other alleles in the target's file"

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
