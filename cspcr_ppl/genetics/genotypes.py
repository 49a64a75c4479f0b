"""Genotype calls in memory, and regions of the genome."""

import re
from dataclasses import dataclass

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspcr_ppl.runtime.errors import InputError

MISSING = -1
VARIANT_COLUMNS = ["CHROM", "POS", "ID", "REF", "ALT", "REASON"]
_PLINK_CHROMOSOMES = {"23": "X", "24": "Y", "26": "MT", "M": "MT"}


class Genotypes:
    """Counts of the ALT allele for named people and variants.

    Parameters
    ----------
    calls : array of shape (people, variants)
        0, 1 or 2, with −1 or NaN where the call is missing.
    samples : array
        One ID for each person. IDs are compared as text.
    variants : DataFrame, optional
        The columns `CHROM` and `POS`, and optionally `ID`, `REF`, `ALT` and `REASON`, which says
        why a variant cannot be used and is empty otherwise. By default the variants are
        `snp1`, `snp2`, … at positions 1, 2, … of one chromosome.

    Attributes
    ----------
    calls : int8 array, with −1 for missing
    samples : array of str
    variants : DataFrame with all six columns

    Examples
    --------
    >>> Genotypes([[0, 1], [2, -1]], samples=["ann", "bo"])
    Genotypes(2 people, 2 variants)
    """

    def __init__(
        self, calls: ArrayLike, samples: ArrayLike, variants: pd.DataFrame | None = None
    ) -> None:
        self.calls = as_calls(calls)
        self.samples = np.asarray(samples, dtype=str)
        people, count = self.calls.shape
        if variants is None:
            numbers = np.arange(1, count + 1)
            names = [f"snp{number}" for number in numbers]
            variants = pd.DataFrame({"CHROM": "1", "POS": numbers, "ID": names})
        if self.samples.shape != (people,) or len(variants) != count:
            raise InputError(
                f"calls must have a row for each of the {self.samples.size} samples and a column "
                f"for each of the {len(variants)} variants, got shape {self.calls.shape}."
            )
        self.variants = _complete(variants)

    def __repr__(self) -> str:
        return f"Genotypes({len(self.samples)} people, {len(self.variants)} variants)"


def as_calls(values: ArrayLike) -> np.ndarray:
    """Validate a table of allele counts, and return it as int8 with −1 for missing."""
    calls = np.asarray(values)
    if calls.ndim != 2 or calls.dtype.kind not in "iuf":
        raise InputError(
            "Genotypes must be a table of numbers with a row for each person, "
            f"got shape {calls.shape} and type {calls.dtype}."
        )
    if calls.dtype.kind == "f":
        calls = np.where(np.isnan(calls), MISSING, calls)
    elif calls.min(initial=0) >= MISSING and calls.max(initial=0) <= 2:
        return calls.astype(np.int8, copy=False)
    wrong = ~np.isin(calls, (MISSING, 0, 1, 2))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"Genotypes must be 0, 1 or 2, or -1 or NaN if missing, got {calls[row, column]} in "
            f"row {row}, column {column}. Round dosages to calls first."
        )
    return calls.astype(np.int8)


def _complete(variants: pd.DataFrame) -> pd.DataFrame:
    if "CHROM" not in variants or "POS" not in variants:
        raise InputError(f"variants must have the columns CHROM and POS, got {list(variants)}.")
    positions = pd.to_numeric(variants["POS"], errors="coerce").to_numpy(float)
    if not (whole := positions % 1 == 0).all():
        row = whole.argmin()
        raise InputError(
            f"POS must be a whole number, got {variants['POS'].iloc[row]!r} for variant {row + 1}."
        )
    table = variants.reindex(columns=VARIANT_COLUMNS).reset_index(drop=True)
    for name, default in [("CHROM", "."), ("ID", "."), ("REF", "."), ("ALT", "."), ("REASON", "")]:
        table[name] = table[name].astype(str).mask(table[name].isna(), default)
    return table.assign(POS=positions.astype(np.int64))


def chromosome_key(name: str) -> str:
    """One spelling for `chr1` and `1`, or for `chrX` and PLINK's `23`."""
    bare = name.upper().removeprefix("CHR")
    return _PLINK_CHROMOSOMES.get(bare, bare)


@dataclass(frozen=True)
class Region:
    """A chromosome, or its positions from `start` to `end` inclusive."""

    chromosome: str
    start: int = 0
    end: int = 2**62

    @classmethod
    def parse(cls, text: str) -> "Region":
        found = re.fullmatch(r"([^\s:]+)(?::(\d+)-(\d+))?", str(text).strip().replace(",", ""))
        if not found or (found[2] and int(found[2]) > int(found[3])):
            raise InputError(f"region must look like '22' or '22:41000000-41500000', got {text!r}.")
        return cls(chromosome_key(found[1]), *(int(at) for at in found.groups()[1:] if at))

    def holds(self, chromosome: str, position: int) -> bool:
        return self.start <= position <= self.end and chromosome_key(chromosome) == self.chromosome
