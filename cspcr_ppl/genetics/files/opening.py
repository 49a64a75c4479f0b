"""Opening genotypes, whatever their format and however many files they fill."""

import os
from collections.abc import Iterable
from dataclasses import dataclass
from pathlib import Path

import numpy as np

from cspcr_ppl.genetics.chromosomes import Region, chromosome_rank
from cspcr_ppl.genetics.files.oxford import REF_ORDERS, open_bgen
from cspcr_ppl.genetics.files.plink import find_plink, open_plink
from cspcr_ppl.genetics.files.records import GenotypeFile, HeldRecords
from cspcr_ppl.genetics.files.vcf import open_vcf
from cspcr_ppl.genetics.genotypes import Genotypes
from cspcr_ppl.genetics.names import Names
from cspcr_ppl.runtime.errors import InputError

GenotypeSource = str | os.PathLike[str] | Genotypes


@dataclass(frozen=True)
class Opener:
    """The options of reading, as `read_genotypes` describes them."""

    region: str | None = None
    sample_file: str | os.PathLike[str] | None = None
    bgen_ref: str | None = None

    def open_all(self, sources: GenotypeSource | Iterable[GenotypeSource]) -> list[GenotypeFile]:
        """The files that have variants in the region, in the order of the genome."""
        if self.bgen_ref not in (None, *REF_ORDERS):
            raise InputError(f"bgen_ref must be 'first' or 'last', got {self.bgen_ref!r}.")
        given = (
            [sources]
            if isinstance(sources, str) or not isinstance(sources, Iterable)
            else [*sources]
        )
        if not given or not all(isinstance(one, str | os.PathLike | Genotypes) for one in given):
            got = type(sources).__name__ if given else "an empty list"
            raise InputError(f"Genotypes must be a path, Genotypes or a list of them, got {got}.")
        if self.sample_file is not None and not any(map(_is_bgen, given)):
            raise InputError("sample_file (--sample-file) is only for .bgen files; leave it out.")
        files = [self._open(source) for source in given]
        empty = [file.name for file in files if file.variants.empty]
        if empty and self.region is None:
            raise InputError(f"{empty[0]} has no variants.")
        if len(empty) == len(files):
            raise InputError(
                f"{empty[0] if len(empty) == 1 else 'The set of files'} has no variants in the "
                f"region {self.region}; check the chromosome and the build."
            )
        return sorted((file for file in files if not file.variants.empty), key=_place)

    def _open(self, source: GenotypeSource) -> GenotypeFile:
        region = None if self.region is None else Region.parse(self.region)
        if isinstance(source, Genotypes):
            return _held(source, region)
        path = Path(source).expanduser()
        if plink := find_plink(path):
            return open_plink(plink, region)
        if not path.is_file():
            raise InputError(
                f"{path} is not a file; give a VCF, a BCF, a PLINK .bed or .pgen, or a .bgen."
            )
        if _is_bgen(path):
            sample_file = None if self.sample_file is None else Path(self.sample_file).expanduser()
            return open_bgen(path, region, sample_file, self.bgen_ref)
        return open_vcf(path, region)


def _is_bgen(source: GenotypeSource) -> bool:
    return not isinstance(source, Genotypes) and Path(source).suffix.lower() == ".bgen"


def _held(genotypes: Genotypes, region: Region | None) -> GenotypeFile:
    variants = genotypes.variants
    columns = np.arange(len(variants))
    if region is not None:
        columns = np.flatnonzero(list(map(region.holds, variants["CHROM"], variants["POS"])))
    variants = variants.iloc[columns].reset_index(drop=True)
    return GenotypeFile(
        repr(genotypes),
        Names("the genotypes", genotypes.samples, genotypes.families),
        variants if "QUALITY" in variants else variants.assign(QUALITY=np.nan),
        HeldRecords(genotypes.calls if genotypes.dosages is None else genotypes.dosages, columns),
    )


def _place(file: GenotypeFile) -> tuple[tuple[float, str], int]:
    """Where a file lies in the genome, since a shell lists chr10 before chr2."""
    last = file.variants.iloc[-1]  # Unplaced variants tend to come first.
    return chromosome_rank(last["CHROM"]), int(last["POS"])
