"""The survey of the genotypes: frequencies, reasons not to test a variant, and clusters.

It looks at no trait, and reads each variant once.
"""

import zlib
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.genetics.genome import UNPLACED, Genome
from cspcr_ppl.genetics.leaders import Grouping
from cspcr_ppl.genetics.mislabels import flag_mislabels, linkage_votes
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.runtime.checkpoints import run_pieces

_MIN_COPIES = 20  # An untested variant with fewer minor alleles cannot mislead a test much.
_BLOCK_CALLS, _BLOCK_VARIANTS = 2**25, 1024  # A worker reads at most this much at once.

Arrays = dict[str, np.ndarray]


@dataclass(frozen=True)
class Filters:
    """The options of `scan` that a variant must pass in each population, and the clusters' r²."""

    maf: float
    max_missing: float
    min_info: float
    r2: float


def survey(
    genome: Genome,
    cohort: Cohort,
    filters: Filters,
    notes: list[str],
    *,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """The genome's variants, with every `REASON` not to test one, and more columns.

    These are `AF_SOURCE`, `AF_TARGET`, `N` and `N_CASES`; `INFORMATIVE`, whether it is worth
    conditioning on; `WHOLE`, whether it has no dosages; `DOUBT`, any sign of mislabelled alleles;
    `CHECKSUM`, which stands for its dosages; and those of `Grouping`.
    """
    variants = genome.variants.copy()
    poor = (variants["REASON"] == "") & (variants["QUALITY"] < filters.min_info)
    variants["REASON"] = variants["REASON"].mask(
        poor, f"imputation quality below {filters.min_info:g}"
    )
    chromosomes = variants.groupby("CHROMOSOME").indices
    open_to_test = (variants["REASON"] == "").to_numpy()
    cases = cohort.y > 0 if cohort.binary else np.zeros(len(cohort.y), bool)
    pieces = run_pieces(
        _Survey(cases, cohort.assume, cohort.linkage_side, filters, genome.may_be_mislabelled),
        {
            str(k): (genome.dosages.select(at), at, open_to_test[at])
            for k, at in chromosomes.items()
        },
        identity="",
        n_jobs=n_jobs,
        progress=progress,
        description="Surveying chromosomes",
        uses_jax=False,
    )
    measures = pd.concat(map(pd.DataFrame, pieces.values())).set_index("row").sort_index()
    variants = variants.join(measures[[name for name in measures if name.isupper()]])
    variants["REASON"] = variants["REASON"].where(variants["REASON"] != "", measures["reason"])
    usable, placed = variants["REASON"] == "", variants["REASON"] != UNPLACED
    variants["INFORMATIVE"] = usable | (measures["common"] & placed)
    variants["DOUBT"] = ""
    if genome.may_be_mislabelled:
        variants["DOUBT"] = flag_mislabels(variants, measures["votes"].to_numpy())
    if cohort.assume == "nothing":
        variants["AF_SOURCE"] = np.nan
    _note_targets_own(int((measures["targets_own"] & open_to_test).sum()), genome, notes)
    return variants


def _note_targets_own(count: int, genome: Genome, notes: list[str]) -> None:
    kinds = {
        "are common in the target but rare or absent in the source": count,
        "are only in the target's file": len(genome.unmatched),
    }
    if counts := [f"{number:,} variants {kind}" for kind, number in kinds.items() if number]:
        notes.append(
            f"{', and '.join(counts)}. With assume='surrogacy' (--assume surrogacy) they can be "
            "tested, if variants act on the trait only through V."
        )


@dataclass(frozen=True)
class _Survey:
    """`cases` has a value for each person of the source."""

    cases: np.ndarray
    assume: str
    linkage_side: int
    filters: Filters
    votes: bool

    def __call__(self, task: tuple[Dosages, np.ndarray, np.ndarray]) -> Arrays:
        dosages, rows, open_to_test = task
        grouping = Grouping(len(self.cases), dosages.shape[1], self.linkage_side, self.filters.r2)
        size, blocks = int(np.clip(_BLOCK_CALLS // dosages.shape[1], 1, _BLOCK_VARIANTS)), []
        for chunk in row_chunks(len(rows), size):
            calls, faults, haploid = dosages.select(np.arange(len(rows))[chunk]).read_with_reasons()
            measures = self._measures(calls, haploid)
            measures["targets_own"] &= np.array(faults) == ""
            measures["reason"] = np.where(np.array(faults) != "", faults, measures["reason"])
            usable = measures["usable"] = open_to_test[chunk] & (measures["reason"] == "")
            grouping.add(calls, usable)
            if self.votes and usable.any():
                parts = np.split(calls[usable], [len(self.cases)], axis=1)
                measures["votes"][usable] = linkage_votes(*parts)
            blocks.append(measures)
        whole = {name: np.concatenate([block[name] for block in blocks]) for name in blocks[0]}
        return whole | grouping.finish(rows, whole["usable"]) | {"row": rows}

    def _measures(self, calls: np.ndarray, haploid: dict[int, np.ndarray]) -> Arrays:
        n, limits = len(self.cases), self.filters
        whole = np.array([row.dtype == np.int8 or (row == np.rint(row)).all() for row in calls])
        measures = {"WHOLE": whole, "common": np.zeros(len(calls), bool)}
        faults, called, rare = {}, {}, {}
        for name, people in (("source", slice(n)), ("target", slice(n, None))):
            part = calls[:, people]
            missing = np.array([np.count_nonzero(row < 0) for row in part])
            called[name] = part.shape[1] - missing
            # Each missing call has added −1 to the sum.
            alt = part.sum(1, np.int32 if part.dtype == np.int8 else float) + missing
            minor = np.minimum(alt, 2 * called[name] - alt)
            measures[f"AF_{name.upper()}"] = alt / np.where(called[name], 2 * called[name], np.nan)
            measures["common"] |= minor >= _MIN_COPIES
            rare[name] = (minor == 0) | (minor / np.maximum(2 * called[name], 1) < limits.maf)
            quality = np.full(len(calls), np.nan)
            for row in np.flatnonzero(~whole).tolist():
                quality[row] = _quality(part[row], haploid[row][people] if row in haploid else None)
            faults[name] = {
                "too many missing calls": missing > limits.max_missing * part.shape[1],
                "monomorphic": minor == 0,
                f"MAF below {limits.maf:g}": rare[name],
                f"imputation quality below {limits.min_info:g}": quality < limits.min_info,
            }
        # Under the other assumptions, a variant need only be sound in the target.
        judged = ["source", "target"] if self.assume == "same_outcome" else ["target"]
        reasons = {
            f"{k} in the {name}": flags for name in judged for k, flags in faults[name].items()
        }
        is_sound = ~np.any(list(faults["target"].values()), axis=0)
        counted = calls[:, :n][:, self.cases] >= 0
        return measures | {
            "reason": np.select(list(reasons.values()), list(reasons), ""),
            "targets_own": is_sound & rare["source"] & (self.assume == "same_outcome"),
            # Under surrogacy the trait's regression needs no calls.
            "N": np.full(len(calls), n) if self.assume == "surrogacy" else called["source"],
            "N_CASES": (counted | (self.assume == "surrogacy")).sum(axis=1),
            "CHECKSUM": np.array([zlib.crc32(row) for row in calls], np.uint32),
            "votes": np.zeros(len(calls), int),
        }


def _quality(dosages: np.ndarray, haploid: np.ndarray | None) -> float:
    """MaCH's r²: the variance over that of certain genotypes. NaN for whole counts.

    A haploid genotype counts double, and so has twice the variance of a diploid one.
    """
    called = dosages >= 0
    known = dosages[called].astype(float)
    if (known == np.rint(known)).all():
        return np.nan
    share = 0.0 if haploid is None else haploid[called].mean()
    return float(known.var() / (known.mean() * (1 - known.mean() / 2) * (1 + share)))
