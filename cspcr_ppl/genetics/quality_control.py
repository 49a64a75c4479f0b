"""The first pass over the genotypes: frequencies, and the reasons not to test or trust a variant.

If the target's file counts the other allele than its labels say, the variant's effect on V enters
with the wrong sign. Ancestries differ in frequencies and in linkage too, so no sign of that is
proof: variants are flagged, and never turned round.
"""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.alignment import COMPLEMENT
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.genome import UNPLACED, Genome
from cspcr_ppl.genetics.regression import mean_filled
from cspcr_ppl.runtime.checkpoints import run_pieces

_MIN_COPIES = 20  # An untested variant with fewer minor alleles cannot mislead a test much.
_BLOCK_CALLS, _BLOCK_VARIANTS = 2**25, 1024  # A worker reads at most this much at once.
_PEOPLE = 2000  # This many of each population show the sign of a strong correlation.
_STRONG_R, _STRONG_Z = 0.5, 5.0
_FAR, _NEAR = 0.3, 0.1  # Mirrored frequencies are this far apart, and this near to summing to 1.
_TELLING_MAF = 0.4  # Nearer to a half, the commoner allele differs by chance.
_LEAST_GROUP, _MOST_OF_GROUP = 10, 2 / 3

_BY_GROUP = "alleles look swapped in the target's file: most frequencies are mirrored"
_BY_LINKAGE = "alleles look swapped in the target's file: linkage has the opposite sign"
_BY_FREQUENCY = "alleles may be swapped in the target's file: the frequency is mirrored"
MISLABEL_VERDICTS = {_BY_GROUP: "unreliable", _BY_LINKAGE: "unreliable", _BY_FREQUENCY: "caution"}


@dataclass(frozen=True)
class Filters:
    """The options of `scan` that a variant must pass in each population."""

    maf: float
    max_missing: float
    min_info: float


def check_variants(
    genome: Genome,
    n_source: int,
    filters: Filters,
    *,
    two_files: bool,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """The genome's variants, with every `REASON` not to test one, and more columns.

    These are `AF_SOURCE` and `AF_TARGET`; `INFORMATIVE`, whether it is worth conditioning on;
    `DOUBT`, any sign of mislabelled alleles; and `CHECKSUM`, which stands for its dosages.
    """
    pieces = run_pieces(
        _CheckBlock(n_source, filters, two_files),
        _Blocks(genome.dosages),
        identity="",
        n_jobs=n_jobs,
        progress=progress,
        description="Reading the variants",
        uses_jax=False,
    )
    measures = pd.concat(map(pd.DataFrame, pieces.values()), ignore_index=True)
    variants = genome.variants.join(measures[["AF_SOURCE", "AF_TARGET", "CHECKSUM"]])
    poor = np.where(
        variants["QUALITY"] < filters.min_info, f"imputation quality below {filters.min_info:g}", ""
    )
    for reasons in (measures["fault"], poor, measures["filtered"]):
        variants["REASON"] = variants["REASON"].where(variants["REASON"] != "", reasons)
    usable, placed = variants["REASON"] == "", variants["REASON"] != UNPLACED
    variants["INFORMATIVE"] = usable | (measures["common"] & placed)
    variants["DOUBT"] = _flag_mislabels(variants, measures["votes"].to_numpy()) if two_files else ""
    return variants


class _Blocks(Mapping[str, Dosages]):
    """Runs of variants, each selected only when it is about to be read."""

    def __init__(self, dosages: Dosages) -> None:
        self._dosages = dosages
        self._size = int(np.clip(_BLOCK_CALLS // dosages.shape[1], 1, _BLOCK_VARIANTS))
        self._starts = range(0, len(dosages), self._size)

    def __getitem__(self, key: str) -> Dosages:
        stop = min(int(key) + self._size, len(self._dosages))
        return self._dosages.select(np.arange(int(key), stop))

    def __iter__(self) -> Iterator[str]:
        return map(str, self._starts)

    def __len__(self) -> int:
        return len(self._starts)


@dataclass(frozen=True)
class _CheckBlock:
    n_source: int
    filters: Filters
    two_files: bool

    def __call__(self, block: Dosages) -> dict[str, np.ndarray]:
        dosages, reasons = block.read_with_reasons()
        source, target = np.split(dosages, [self.n_source], axis=1)
        measures = {"fault": np.array(reasons), "common": np.zeros(len(block), bool)}
        faults, limits = {}, self.filters
        for name, part in (("source", source), ("target", target)):
            missing = np.array([np.count_nonzero(row < 0) for row in part])
            # Each missing call has added −1 to the sum.
            alleles, alt = 2 * (part.shape[1] - missing), part.sum(1, dtype=float) + missing
            minor = np.minimum(alt, alleles - alt)
            measures[f"AF_{name.upper()}"] = alt / np.where(alleles, alleles, np.nan)
            measures["common"] |= minor >= _MIN_COPIES
            too_many = missing > limits.max_missing * part.shape[1]
            faults[f"too many missing calls in the {name}"] = too_many
            faults[f"monomorphic in the {name}"] = minor == 0
            rare = minor / np.maximum(alleles, 1) < limits.maf
            faults[f"MAF below {limits.maf:g} in the {name}"] = rare
            poor = _quality(part) < limits.min_info
            faults[f"imputation quality below {limits.min_info:g} in the {name}"] = poor
        measures["filtered"] = np.select(list(faults.values()), list(faults), "")
        measures["CHECKSUM"] = np.array([zlib.crc32(row) for row in dosages], np.uint32)
        measures["votes"] = np.zeros(len(block), int)
        if self.two_files and (usable := measures["filtered"] == "").any():
            measures["votes"][usable] = _linkage_votes(source[usable], target[usable])
        return measures


def _quality(dosages: np.ndarray) -> np.ndarray:
    """MaCH's r² of each row: its variance, over that of certain genotypes. NaN for whole counts."""
    quality = np.full(len(dosages), np.nan)
    if dosages.dtype != np.int8:
        for number, row in enumerate(dosages):
            if (row != np.rint(row)).any():
                known = row[row >= 0].astype(float)
                quality[number] = known.var() / (known.mean() * (1 - known.mean() / 2))
    return quality


def _linkage_votes(source: np.ndarray, target: np.ndarray) -> np.ndarray:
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


def _flag_mislabels(variants: pd.DataFrame, votes: np.ndarray) -> np.ndarray:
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
