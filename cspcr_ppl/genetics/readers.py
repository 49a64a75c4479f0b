"""Reading VCF, BCF and PLINK 1 files, by region and in blocks."""

import importlib
import math
import os
import sys
import tempfile
import threading
import warnings
from collections.abc import Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.genotypes import (
    MISSING,
    VARIANT_COLUMNS,
    Genotypes,
    Region,
    chromosome_key,
)
from cspcr_ppl.runtime.errors import InputError

GenotypeSource = str | os.PathLike[str] | Genotypes

_PLINK = (".bed", ".bim", ".fam")
_PLINK_MAGIC = b"\x6c\x1b\x01"
_BGZF_END = bytes.fromhex("1f8b08040000000000ff0600424302001b0003000000000000000000")
_COPY_SECONDS = 2  # An index that was copied with its file may be this much older.
_REDIRECTING = threading.Lock()  # Threads share one standard error.
_NO_ALLELE = -2  # htslib pads a call of lower ploidy with this.


def read_genotypes(path: str | os.PathLike[str], *, region: str | None = None) -> Genotypes:
    """Read a VCF, BCF or PLINK 1 file.

    Every variant is returned. One that cannot be used has a `REASON`: it has no calls, other
    than two alleles, a ploidy above two, or a failed FILTER. A call counts the alleles that are
    not REF. A haploid call counts double, as in PLINK, and a partial one (`0/.`) is missing.

    Parameters
    ----------
    path : path
        For PLINK, any of the three files or their common prefix. Allele 1 is ALT, and the
        within-family ID is the sample ID.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`: the variants whose POS lies there. An index
        is used if there is one.

    Returns
    -------
    Genotypes
        The variants in the file's order, at a byte for each call.

    Raises
    ------
    InputError
        If the file is absent or damaged, or has no variant in the region.
    """
    blocks = list(read_blocks(path, region=region))
    return Genotypes(
        np.concatenate([block.calls for block in blocks], axis=1),
        blocks[0].samples,
        pd.concat([block.variants for block in blocks]),
    )


def read_blocks(
    path: GenotypeSource, *, region: str | None = None, block_size: int = 1000
) -> Iterator[Genotypes]:
    """Read as `read_genotypes` does, but yield `block_size` variants at a time.

    Parameters
    ----------
    path : path or Genotypes
        A VCF, BCF or PLINK 1 file, or genotypes that are already in memory.
    region : str, optional
        Such as `"22"` or `"22:41000000-41500000"`: the variants whose POS lies there.
    block_size : int, default 1000
        The number of variants in each block but the last.

    Yields
    ------
    Genotypes
        All the people at the next variants.
    """
    if not isinstance(block_size, int | np.integer) or block_size < 1:
        raise InputError(f"block_size must be a positive whole number, got {block_size!r}.")
    where = None if region is None else Region.parse(region)
    blocks: Iterator[Genotypes]
    if isinstance(path, Genotypes):
        blocks = (
            Genotypes(path.calls[:, chosen], path.samples, path.variants.iloc[chosen])
            for chosen in _batches(path.variants, where, block_size)
        )
    elif prefix := _plink_prefix(Path(path)):
        blocks = _plink_blocks(prefix, where, block_size)
    else:
        blocks = _vcf_blocks(Path(path), where, block_size)
    if (first := next(blocks, None)) is None:
        place = f" in the region {region}; check the chromosome and the build" if region else ""
        raise InputError(f"{path} has no variants{place}.")
    yield first
    yield from blocks


def _import_extra(module: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise InputError(
            f"Reading this genotype file needs {module}: install cspcr-ppl's [genetics] extra."
        ) from error


def _batches(variants: pd.DataFrame, region: Region | None, size: int) -> list[np.ndarray]:
    chosen = np.arange(len(variants))
    if region is not None:
        chosen = np.flatnonzero(list(map(region.holds, variants["CHROM"], variants["POS"])))
    return [chosen[start : start + size] for start in range(0, len(chosen), size)]


def _plink_prefix(path: Path) -> str | None:
    if path.suffix in _PLINK:
        return str(path.with_suffix(""))
    if not path.is_file() and Path(f"{path}.bed").is_file():
        return str(path)
    return None


def _plink_blocks(prefix: str, region: Region | None, size: int) -> Iterator[Genotypes]:
    bed, bim, fam = (Path(prefix + suffix) for suffix in _PLINK)
    for path in (bed, bim, fam):
        if not path.is_file():
            raise InputError(f"{path} does not exist; PLINK data need a .bed, a .bim and a .fam.")
    samples = _plink_table(fam)[1].to_numpy(str)
    variants = _plink_table(bim).set_axis(["CHROM", "ID", "CM", "POS", "ALT", "REF"], axis=1)
    if not (whole := variants["POS"].str.fullmatch(r"-?\d+")).all():
        raise InputError(f"Line {whole.argmin() + 1} of {bim} must have a position in column 4.")
    variants["POS"] = variants["POS"].astype(np.int64)
    variants["REASON"] = np.where(variants["POS"] < 0, "excluded by a negative position", "")
    with bed.open("rb") as file:
        if file.read(3) != _PLINK_MAGIC:
            raise InputError(f"{bed} is not a PLINK 1 file; write one with plink --make-bed.")
    expected = len(_PLINK_MAGIC) + len(variants) * math.ceil(len(samples) / 4)
    if bed.stat().st_size != expected:
        raise InputError(
            f"{bed} must have {expected} bytes for {len(samples)} people and {len(variants)} "
            f"variants, got {bed.stat().st_size}. It is cut short, or belongs to other files."
        )
    counts = {"iid_count": len(samples), "sid_count": len(variants)}
    with _import_extra("bed_reader").open_bed(bed, num_threads=1, **counts) as reader:
        for chosen in _batches(variants, region, size):
            calls = reader.read(np.s_[:, chosen], dtype="int8")
            yield Genotypes(np.maximum(calls, MISSING), samples, variants.iloc[chosen])


def _plink_table(path: Path) -> pd.DataFrame:
    """A .bim or .fam file, with any white space and line ends."""
    lines = path.read_text(encoding="utf-8-sig", errors="replace").splitlines()
    rows = [line.split() for line in lines]
    for number, row in enumerate(rows, 1):
        if row and len(row) != 6:
            raise InputError(f"Line {number} of {path} must have 6 fields, got {len(row)}.")
    return pd.DataFrame([row for row in rows if row], columns=range(6), dtype=str)


def _vcf_blocks(path: Path, region: Region | None, size: int) -> Iterator[Genotypes]:
    cyvcf2 = _import_extra("cyvcf2")
    _check_complete(path)
    with _htslib(f"{path} cannot be read as VCF or BCF"):
        # An absolute path is never taken for a URL or for standard input.
        reader = cyvcf2.VCF(str(path.absolute()))
    with closing(reader):
        if not reader.samples:
            raise InputError(f"{path} has sites but no samples; give a file with genotypes.")
        records, last = _records(reader, path, region), "its start"
        while True:
            with _htslib(f"{path} has a malformed record after {last}"):
                rows = [_parse(record, len(reader.samples)) for record in islice(records, size)]
            if not rows:
                return
            variants = pd.DataFrame([fields for fields, _ in rows], columns=VARIANT_COLUMNS)
            last = "{}:{}".format(*rows[-1][0])
            yield Genotypes(np.array([calls for _, calls in rows]).T, reader.samples, variants)


def _check_complete(path: Path) -> None:
    """htslib reads a file that was cut between two compressed blocks without an error."""
    if not path.is_file():
        raise InputError(f"{path} is not a file; give a VCF, a BCF or a PLINK .bed file.")
    with path.open("rb") as file:
        start = file.read(16)
        file.seek(max(0, path.stat().st_size - len(_BGZF_END)))
        if start[:4] == _BGZF_END[:4] and start[12:14] == b"BC" and file.read() != _BGZF_END:
            raise InputError(f"{path} is cut short; copy or download it again.")


def _has_current_index(path: Path) -> bool:
    """An index from before the file's last change would lose records in silence."""
    indexes = [index for end in (".tbi", ".csi") if (index := Path(f"{path}{end}")).is_file()]
    times = [index.stat().st_mtime for index in indexes]
    return bool(times) and min(times) > path.stat().st_mtime - _COPY_SECONDS


def _records(reader: Any, path: Path, region: Region | None) -> Iterator[Any]:
    records = reader
    if region is not None and _has_current_index(path):
        names = [name for name in reader.seqnames if chromosome_key(name) == region.chromosome]
        if len(names) == 1:
            span = f":{max(region.start, 1)}-{region.end}" if region.end < 2**31 else ""
            records = reader(names[0] + span)
    for record in records:
        if region is None or region.holds(record.CHROM, record.POS):
            yield record


def _parse(record: Any, people: int) -> tuple[tuple[Any, ...], np.ndarray]:
    """A record's values of `VARIANT_COLUMNS`, and its calls."""
    calls, reason = np.full(people, MISSING, np.int8), ""
    if "GT" not in record.FORMAT:
        reason = "no GT calls"
    else:
        alleles = record.genotype.array()[:, :-1]  # The last column says whether it is phased.
        first = alleles[:, 0]
        second = first if alleles.shape[1] == 1 else alleles[:, 1]
        second = np.where(second == _NO_ALLELE, first, second)
        polyploid = (alleles[:, 2:] != _NO_ALLELE).any(axis=1)
        called = (first >= 0) & (second >= 0) & ~polyploid
        np.copyto(calls, (first > 0).view(np.int8) + (second > 0), where=called)
        if len(record.ALT) != 1:
            reason = "more than two alleles" if record.ALT else "no ALT allele"
        elif polyploid.any():
            reason = "ploidy above two"
        elif alleles.max() > 1:
            reason = "a call names an allele that is not listed"
        elif record.FILTER:
            reason = f"failed FILTER {record.FILTER}"
    alt = ",".join(record.ALT) or "."
    return (record.CHROM, record.POS, record.ID, record.REF, alt, reason), calls


@contextmanager
def _htslib(problem: str) -> Iterator[None]:
    """Turn htslib's errors into an InputError, and drop its remarks on valid files.

    It writes both to the process's standard error, and after some errors it just stops reading.
    """
    failure = None
    if sys.stderr is not None:
        sys.stderr.flush()
    with _REDIRECTING, tempfile.TemporaryFile() as log, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "no intervals found")
        original = os.dup(2)
        os.dup2(log.fileno(), 2)
        try:
            yield
        except Exception as error:  # cyvcf2 raises a plain Exception.
            failure = error
        finally:
            os.dup2(original, 2)
            os.close(original)
        log.seek(0)
        lines = log.read().decode(errors="replace").splitlines(keepends=True)
        # What other threads wrote meanwhile is passed on.
        os.write(2, "".join(line for line in lines if line[:4] not in ("[W::", "[E::")).encode())
    errors = [line.partition("] ")[2].strip() for line in lines if line.startswith("[E::")]
    if errors or failure:
        raise InputError(f"{problem}: {errors[0] if errors else failure}") from failure
