"""Signs that the target's file counts the other allele than its labels say.

The variant's effect on V would then enter with the wrong sign. Ancestries differ in frequencies and
in linkage too, so no sign of that is proof: variants are flagged, and never turned round.
"""

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.alignment import COMPLEMENT
from cspcr_ppl.genetics.regression import mean_filled

_PEOPLE = 2000  # This many of each population show the sign of a strong correlation.
_STRONG_R, _STRONG_Z = 0.5, 5.0
_FAR, _NEAR = 0.3, 0.1  # Mirrored frequencies are this far apart, and this near to summing to 1.
_TELLING_MAF = 0.4  # Nearer to a half, the commoner allele differs by chance.
_LEAST_GROUP, _MOST_OF_GROUP = 10, 2 / 3

_BY_GROUP = "alleles look swapped in the target's file: most frequencies are mirrored"
_BY_LINKAGE = "alleles look swapped in the target's file: linkage has the opposite sign"
_BY_FREQUENCY = "alleles may be swapped in the target's file: the frequency is mirrored"
MISLABEL_VERDICTS = {_BY_GROUP: "unreliable", _BY_LINKAGE: "unreliable", _BY_FREQUENCY: "caution"}


def linkage_votes(source: np.ndarray, target: np.ndarray) -> np.ndarray:
    """For each row of dosages, its strong correlations of one sign in both, less the others."""
    votes = np.ones((len(source), len(source)), np.int8)
    for dosages in (source, target):
        values = mean_filled(dosages[:, :: -(-dosages.shape[1] // _PEOPLE)].T)
        values -= values.mean(0)
        values /= np.maximum(np.linalg.norm(values, axis=0), 1e-9)
        r = values.T @ values
        strong = np.abs(r) > max(_STRONG_R, _STRONG_Z / np.sqrt(len(values)))
        votes *= np.sign(r).astype(np.int8) * strong
    np.fill_diagonal(votes, 0)
    return votes.sum(1)


def flag_mislabels(variants: pd.DataFrame, votes: np.ndarray) -> np.ndarray:
    """For each variant, the key of `MISLABEL_VERDICTS` that applies, or nothing."""
    source, target = variants["AF_SOURCE"], variants["AF_TARGET"]
    usable = variants["REASON"] == ""
    telling = usable & (np.minimum(abs(source - 0.5), abs(target - 0.5)) > 0.5 - _TELLING_MAF)
    opposite = telling & ((source < 0.5) != (target < 0.5))
    # A fault tends to strike everything, one chromosome's file, or the A/T and C/G SNPs.
    ambiguous = variants["REF"].str.upper().map(COMPLEMENT) == variants["ALT"].str.upper()
    in_bad_group = np.zeros(len(variants), bool)
    for groups in (np.zeros(len(variants)), variants["CHROMOSOME"], ambiguous):
        size, against = (flags.groupby(groups).transform("sum") for flags in (telling, opposite))
        in_bad_group |= ((size >= _LEAST_GROUP) & (against > _MOST_OF_GROUP * size)).to_numpy()
    mirrored = (abs(source - target) > _FAR) & (abs(source + target - 1) < _NEAR)
    signs = [in_bad_group, votes < 0, mirrored & (votes == 0)]
    return np.select([usable & sign for sign in signs], list(MISLABEL_VERDICTS), "")
