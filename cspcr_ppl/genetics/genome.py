"""One index of the variants in all of a scan's files, and their dosages for the scan's people."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.alignment import align
from cspcr_ppl.genetics.chromosomes import (
    check_sorted,
    chromosome_key,
    chromosome_numbers,
    genome_order,
    is_unplaced,
)
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.dosages import Dosages, Part
from cspcr_ppl.genetics.files.records import GenotypeFile
from cspcr_ppl.genetics.lists import extracted
from cspcr_ppl.runtime.errors import InputError

UNPLACED = "no known place in the genome"


@dataclass(frozen=True)
class Genome:
    """The scan's variants in the order of the genome. No genotype has been read yet.

    They are those of the source's files, or under another assumption, of the target's.

    Attributes
    ----------
    variants
        The columns of `Genotypes.variants`, and `CHROMOSOME`, a number that neighbours share.
    dosages
        A row for each of `variants`, and a column for each person: the source's, then the target's.
    unmatched
        The variants of the target's own files that the source lacks.
    may_be_mislabelled
        Whether the tests join the calls of two sets of files.
    """

    variants: pd.DataFrame
    dosages: Dosages
    unmatched: pd.DataFrame
    may_be_mislabelled: bool


def index_genome(
    cohort: Cohort,
    files: Sequence[GenotypeFile],
    target_files: Sequence[GenotypeFile],
    same_strand: bool,
    notes: list[str],
    extract: np.ndarray | None = None,
) -> Genome:
    """Merge the files. `target_files` is empty if `files` hold both populations."""
    by_source = cohort.assume == "same_outcome" or not target_files
    for file in (main := files if by_source else target_files):
        check_sorted(file.variants, file.name)
    variants = _merge(main) if extract is None else extracted(_merge(main), extract, notes)
    variants = variants.iloc[genome_order(variants)].reset_index(drop=True)
    variants["CHROMOSOME"] = chromosome_numbers(variants)
    source, target, unmatched = cohort.source.places, cohort.target.places, variants[:0]
    # Each population is absent from the other's files, even where the files list it.
    in_source = np.pad(source, [(0, 0), (0, target.shape[1])], constant_values=-1)
    in_target = np.pad(target, [(0, 0), (source.shape[1], 0)], constant_values=-1)
    if not target_files or cohort.assume == "nothing":
        parts = _parts(main, variants, np.c_[source, target])
    else:
        others = _merge(target_files if by_source else files)
        aligned = align(variants, others, same_strand, notes)
        matches = aligned[aligned["ROW"] >= 0].join(others[["FILE", "RECORD"]], on="ROW")
        if by_source:
            reasons = variants["REASON"]
            variants["REASON"] = reasons.where(reasons != "", aligned["REASON"])
            parts = _parts(files, variants, in_source)
            parts += _parts(target_files, matches, in_target, " in the target")
            unmatched = _spelt_like(variants, others.drop(matches["ROW"].unique()))
            unmatched = unmatched.assign(REASON="no match in the source's file")
            unmatched = unmatched if extract is None else unmatched[unmatched["ID"].isin(extract)]
        else:  # The source's calls only check surrogacy, so a variant can do without them.
            parts = _parts(target_files, variants, in_target)
            parts += _parts(files, matches[matches["REASON"] == ""], in_source, " in the source")
    dosages = Dosages(parts, (len(variants), source.shape[1] + target.shape[1]))
    variants, unmatched = (part.drop(columns=["FILE", "RECORD"]) for part in (variants, unmatched))
    return Genome(variants, dosages, unmatched, by_source and bool(target_files))


def _merge(files: Sequence[GenotypeFile]) -> pd.DataFrame:
    """All the variants, each with the number of its `FILE` and of its `RECORD` there."""
    tables = [
        file.variants.assign(FILE=number, RECORD=np.arange(len(file.variants)))
        for number, file in enumerate(files)
    ]
    variants = pd.concat(tables, ignore_index=True)
    unplaced = is_unplaced(variants)
    variants["REASON"] = variants["REASON"].mask(unplaced, UNPLACED)
    if len(files) > 1:
        _check_apart(variants[~unplaced], files)
    return variants


def _check_apart(variants: pd.DataFrame, files: Sequence[GenotypeFile]) -> None:
    """Refuse a variant that two files hold, which shows a file given twice or two cohorts."""
    ref, alt = variants["REF"].str.upper(), variants["ALT"].str.upper()
    alleles = [ref.where(ref < alt, alt), alt.where(ref < alt, ref)]
    sites = [chromosome_numbers(variants), variants["POS"], *alleles]
    first = variants["FILE"].groupby(sites).transform("first")
    if (again := first != variants["FILE"]).any():
        row = variants.loc[again.idxmax()]
        raise InputError(
            f"The variant at {row['CHROM']}:{row['POS']} is in both "
            f"{files[first[again.idxmax()]].name} and {files[row['FILE']].name}. The files must "
            "hold other variants of the same people. Give the target's own file as "
            "target_genotypes (--target-genotypes)."
        )


def _parts(
    files: Sequence[GenotypeFile], variants: pd.DataFrame, places: np.ndarray, suffix: str = ""
) -> tuple[Part, ...]:
    """The index of `variants` is their rows in the genome. `places` has a row for each file."""
    return tuple(
        Part(
            files[number].records.take(rows["RECORD"].to_numpy()),
            rows.index.to_numpy(),
            rows["SWAPPED"].to_numpy() if "SWAPPED" in rows else np.zeros(len(rows), bool),
            places[number],
            suffix,
        )
        for number, rows in variants.groupby("FILE")
    )


def _spelt_like(variants: pd.DataFrame, others: pd.DataFrame) -> pd.DataFrame:
    """`others` with the chromosomes' names of `variants`, since tabix tells `chr1` from `1`."""
    names = set(variants["CHROM"])
    by_key = {chromosome_key(name): name for name in sorted(names)}
    spelt = [n if n in names else by_key.get(chromosome_key(n), n) for n in others["CHROM"]]
    return others.assign(CHROM=pd.Series(spelt, others.index, others["CHROM"].dtype))
