"""Sites with several ALT alleles, and dosages from the probabilities of genotypes."""

from dataclasses import replace

import numpy as np

from cspcr_ppl.genetics.files.records import SEVERAL_ALLELES, GenotypeFile, StoredRecords


def split_alleles(file: GenotypeFile) -> GenotypeFile:
    """With a variant for each ALT allele of a site, which counts it against all the others."""
    variants, records = file.variants, file.records
    several = (variants["REASON"] == SEVERAL_ALLELES).to_numpy()
    if not (several.any() and file.names_alleles and isinstance(records, StoredRecords)):
        return file
    counts = np.where(several, variants["ALT"].str.count(",") + 1, 1)
    rows = np.repeat(np.arange(len(variants)), counts)
    alleles = (1 + np.arange(len(rows)) - (counts.cumsum() - counts)[rows]) * several[rows]
    variants, parts = variants.iloc[rows].reset_index(drop=True), np.flatnonzero(alleles)
    for row, site in zip(parts, variants.iloc[parts].itertuples(), strict=True):
        names, stated = str(site.ALT).split(","), str(site.QUALITIES).split(",")
        variants.loc[row, ["ALT", "REASON"]] = [names[alleles[row] - 1], ""]
        if len(stated) == len(names):
            variants.loc[row, "QUALITY"] = float(stated[alleles[row] - 1])
    note = f"Split {several.sum():,} sites with several ALT alleles into a variant for each."
    records = replace(records.take(rows), alleles=alleles)
    return replace(file, variants=variants, records=records, notes=(*file.notes, note))


def expected_copies(
    chances: np.ndarray, haploid: np.ndarray, n_alleles: int, allele: int
) -> np.ndarray:
    """From unphased genotypes' probabilities (people, genotypes), as VCF and BGEN order them.

    A haploid person's first `n_alleles` are of their one allele, which counts double.
    """
    pairs = [(low, high) for high in range(n_alleles) for low in range(high + 1)]
    copies = np.array([pair.count(allele) for pair in pairs], np.float32)
    if chances.shape[1] < len(pairs):
        return np.where(haploid, 2 * chances[:, allele], np.nan)
    return np.where(haploid, 2 * chances[:, allele], chances[:, : len(pairs)] @ copies)
