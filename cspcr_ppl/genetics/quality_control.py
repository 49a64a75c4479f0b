"""The first pass over the genotypes: frequencies, and the reasons not to test a variant."""

import zlib
from collections.abc import Iterator, Mapping
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.genome import UNPLACED, Genome
from cspcr_ppl.genetics.mislabels import flag_mislabels, linkage_votes
from cspcr_ppl.runtime.checkpoints import run_pieces

_MIN_COPIES = 20  # An untested variant with fewer minor alleles cannot mislead a test much.
_BLOCK_CALLS, _BLOCK_VARIANTS = 2**25, 1024  # A worker reads at most this much at once.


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
    variants["DOUBT"] = flag_mislabels(variants, measures["votes"].to_numpy()) if two_files else ""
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
            measures["votes"][usable] = linkage_votes(source[usable], target[usable])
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
