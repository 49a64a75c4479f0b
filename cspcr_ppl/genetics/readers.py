"""Reading a genotype file into memory, whole or in blocks."""

import os
from collections.abc import Iterator
from itertools import islice

import numpy as np

from cspcr_ppl.genetics.files.opening import GenotypeSource, Opener
from cspcr_ppl.genetics.files.records import GenotypeFile
from cspcr_ppl.genetics.genotypes import Genotypes, nearest_calls
from cspcr_ppl.runtime.columns import PANDAS_LOCK
from cspcr_ppl.runtime.errors import InputError


def read_genotypes(
    path: str | os.PathLike[str],
    *,
    region: str | None = None,
    sample_file: str | os.PathLike[str] | None = None,
    bgen_ref: str | None = None,
) -> Genotypes:
    """Read a VCF, BCF, PLINK 1, PLINK 2 or BGEN file.

    Every variant is returned. One that cannot be used has a `REASON`: it has no calls, other
    than two alleles, a ploidy above two, or a failed FILTER. A call counts the alleles that are
    not REF. A haploid call counts double, as in PLINK, and a partial one (`0/.`) is missing.
    Imputed dosages are kept beside the calls.

    Parameters
    ----------
    path : path
        For PLINK, any of the three files or their common prefix. Allele 1 of a .bim file is ALT,
        and the within-family ID is the sample ID.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`: the variants whose POS lies there. A VCF's or
        BCF's index is used if there is one.
    sample_file : path, optional
        A BGEN file's .sample file, if that is not beside it under the same name.
    bgen_ref : {"first", "last"}, optional
        Which of a BGEN file's alleles is REF. By default, the one that is mostly the commoner.

    Returns
    -------
    Genotypes
        The variants in the file's order, at a byte for each call and four for each dosage.

    Raises
    ------
    InputError
        If the file is absent or damaged, or has no variant in the region.
    """
    file = _open_one(path, Opener(region, sample_file, bgen_ref))
    return next(_blocks(file, len(file.variants)))


def read_blocks(
    path: GenotypeSource,
    *,
    region: str | None = None,
    block_size: int = 1000,
    sample_file: str | os.PathLike[str] | None = None,
    bgen_ref: str | None = None,
) -> Iterator[Genotypes]:
    """Read as `read_genotypes` does, but yield `block_size` variants at a time.

    Parameters
    ----------
    path : path or Genotypes
        A genotype file, or genotypes that are already in memory.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`: the variants whose POS lies there.
    block_size : int, default 1000
        The number of variants in each block but the last.
    sample_file : path, optional
        A BGEN file's .sample file, if that is not beside it under the same name.
    bgen_ref : {"first", "last"}, optional
        Which of a BGEN file's alleles is REF.

    Yields
    ------
    Genotypes
        All the people at the next variants.
    """
    if not isinstance(block_size, int | np.integer) or block_size < 1:
        raise InputError(f"block_size must be a positive whole number, got {block_size!r}.")
    yield from _blocks(_open_one(path, Opener(region, sample_file, bgen_ref)), block_size)


def _open_one(source: GenotypeSource, opener: Opener) -> GenotypeFile:
    if not isinstance(source, str | os.PathLike | Genotypes):
        raise InputError(f"path must be one file, got {type(source).__name__}.")
    return opener.open_all(source)[0]


def _blocks(file: GenotypeFile, size: int) -> Iterator[Genotypes]:
    records = iter(file.records)
    for start in range(0, len(file.variants), size):
        variants = file.variants.iloc[start : start + size]
        rows, reasons, _ = zip(*islice(records, size), strict=True)
        with PANDAS_LOCK:
            variants = variants.assign(
                REASON=np.where(variants["REASON"] != "", variants["REASON"], reasons)
            )
            block = Genotypes(
                np.array(rows).T, file.people.ids, variants, families=file.people.families
            )
        if block.dosages is not None and file.hard_calls is not None:
            called = file.hard_calls.take(variants.index.to_numpy())
            block.calls = np.array([nearest_calls(record.dosages) for record in called]).T
        yield block
