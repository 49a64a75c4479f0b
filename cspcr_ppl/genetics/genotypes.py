"""Genotypes in memory."""

import numpy as np
import pandas as pd
from numpy.typing import ArrayLike

from cspcr_ppl.data.frames import as_pandas
from cspcr_ppl.runtime.errors import InputError

MISSING = -1
VARIANT_COLUMNS = ["CHROM", "POS", "ID", "REF", "ALT", "REASON"]
_DOSAGE_STEPS = 2**14  # PLINK 2 holds a dosage as a multiple of one over this.


class Genotypes:
    """Counts of the ALT allele for named people and variants.

    Parameters
    ----------
    calls : array of shape (people, variants)
        0, 1 or 2, or imputed dosages between them, with −1 or NaN where the call is missing.
    samples : array
        One ID for each person. IDs are compared as text.
    variants : DataFrame, optional
        The columns `CHROM` and `POS`, and optionally `ID`, `REF`, `ALT` and `REASON`, which says
        why a variant cannot be used and is empty otherwise. By default the variants are
        `snp1`, `snp2`, … at positions 1, 2, … of one chromosome. A column `QUALITY` may state
        the imputation's quality, from 0 to 1.
    families : array, optional
        Each person's family ID, which tells apart people who share an ID.

    Attributes
    ----------
    calls : int8 array, with −1 for missing
        Whole counts: a VCF's GT, or else the nearest to each dosage.
    dosages : float32 array with −1 for missing, or None if all are whole
        A scan uses these in place of `calls`.
    samples : array of str
    variants : DataFrame with the first six columns, and `QUALITY` if that is stated
    families : array of str, or None

    Examples
    --------
    >>> Genotypes([[0, 1], [2, -1]], samples=["ann", "bo"])
    Genotypes(2 people, 2 variants)
    """

    def __init__(
        self,
        calls: ArrayLike,
        samples: ArrayLike,
        variants: pd.DataFrame | None = None,
        *,
        families: ArrayLike | None = None,
    ) -> None:
        values = _as_dosages(calls)
        self.calls = nearest_calls(values)
        self.dosages = None if values.dtype == np.int8 else values
        self.samples = np.asarray(samples, dtype=str)
        self.families = None if families is None else np.asarray(families, dtype=str)
        if self.families is not None and self.families.shape != self.samples.shape:
            raise InputError(
                f"families must have an ID for each of the {self.samples.size} samples, "
                f"got shape {self.families.shape}."
            )
        people, count = self.calls.shape
        variants = as_pandas(variants)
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
    """Validate a table of whole allele counts, and return it as int8 with −1 for missing."""
    calls = _as_dosages(values)
    if calls.dtype != np.int8:
        row, column = np.argwhere(calls % 1)[0]
        raise InputError(
            f"Genotypes must be 0, 1 or 2, or -1 or NaN if missing, got {calls[row, column]:.4g} "
            f"in row {row}, column {column}. Round dosages to calls first."
        )
    return calls


def nearest_calls(dosages: np.ndarray) -> np.ndarray:
    """Dosages rounded to whole counts, for the models that know only three genotypes."""
    return dosages if dosages.dtype == np.int8 else np.rint(dosages).astype(np.int8)


def compact(dosages: np.ndarray) -> np.ndarray:
    """Floats, negative or NaN if missing, as int8 if all are whole and as float32 if not.

    They are rounded as PLINK 2 rounds them, so that the file's format does not change a result.
    """
    rounded = np.rint(dosages * _DOSAGE_STEPS).astype(np.float32, copy=False) / _DOSAGE_STEPS
    rounded[~(rounded >= 0)] = MISSING
    calls = rounded.astype(np.int8)
    return calls if np.array_equal(calls, rounded) else rounded


def other_allele(dosages: np.ndarray) -> np.ndarray:
    """The counts of the allele that `dosages` does not count."""
    return np.where(dosages < 0, dosages, 2 - dosages)


def _as_dosages(values: ArrayLike) -> np.ndarray:
    calls = np.asarray(values)
    if calls.ndim != 2 or calls.dtype.kind not in "iuf":
        raise InputError(
            "Genotypes must be a table of numbers with a row for each person, "
            f"got shape {calls.shape} and type {calls.dtype}."
        )
    if calls.dtype.kind != "f" and calls.min(initial=0) >= MISSING and calls.max(initial=0) <= 2:
        return calls.astype(np.int8, copy=False)
    wrong = (calls > 2) | ((calls < 0) & (calls != MISSING))
    if wrong.any():
        row, column = np.argwhere(wrong)[0]
        raise InputError(
            f"Genotypes must be from 0 to 2, or -1 or NaN if missing, got {calls[row, column]} in "
            f"row {row}, column {column}."
        )
    return compact(calls)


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
    if "QUALITY" in variants and variants["QUALITY"].notna().any():
        table["QUALITY"] = pd.to_numeric(variants["QUALITY"], errors="coerce").to_numpy(float)
    return table.assign(POS=positions.astype(np.int64))
