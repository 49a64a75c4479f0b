"""The spellings of chromosomes, and regions of them."""

import re
from dataclasses import dataclass
from functools import lru_cache

import numpy as np
import pandas as pd

from cspcr_ppl.runtime.errors import InputError

_SHARED = ("25", "XY", "PAR", "PAR1", "PAR2")  # These name the regions that X shares with Y.
_KEYS = {"23": "X", "24": "Y", "26": "MT", "M": "MT"} | dict.fromkeys(_SHARED, "X")
# In builds 36 to 38 of the human genome, no shared region lies between these positions of X.
_PAR1_END, _PAR2_START = 2_781_479, 154_584_238
_UNPLACED = re.compile(r"0|\.?|NA|UN(KNOWN|_.*)?|.*_(RANDOM|ALT)|(GL|KI)\d{6}(\.\d)?")
_END = 2**62


@lru_cache(maxsize=4096)
def _bare(name: str) -> str:
    """The name without `chr`, and without the zero that pads `01` and `0X`."""
    return re.sub(r"^(CHR)?(0(?=[\dXYM]))?", "", name.upper())


def chromosome_key(name: str) -> str:
    """One spelling for `chr1`, `01` and `1`, or for `chrX`, PLINK's `23` and X's shared regions."""
    return _KEYS.get(_bare(name), _bare(name))


def haploid_kind(name: str) -> int:
    """As PLINK has it: 1 where males are haploid, 2 where everyone is, and otherwise 0."""
    if _bare(name) in _SHARED:
        return 0
    return {"X": 1, "Y": 2, "MT": 2}.get(chromosome_key(name), 0)


def chromosome_rank(name: str) -> tuple[float, str]:
    """Sorts chromosomes as 1, 2, …, 22, X, Y, MT, and then the others by name."""
    key = chromosome_key(name)
    number = {"X": "23", "Y": "24", "MT": "25"}.get(key, key)
    return (int(number) if number.isdecimal() else np.inf), key


def chromosome_numbers(variants: pd.DataFrame) -> np.ndarray:
    """For each variant, a number that counts the chromosomes in the order that they appear."""
    keys, is_25 = variants["CHROM"].map(chromosome_key), variants["CHROM"].map(_bare) == "25"
    # In a species with more autosomes, 25 is one of them.
    if variants["POS"][is_25].between(_PAR1_END, _PAR2_START, inclusive="neither").any():
        keys = keys.mask(is_25, "25")
    return pd.factorize(keys)[0]


def genome_order(variants: pd.DataFrame) -> np.ndarray:
    """The rows by chromosome and position. PLINK marks a variant by negating its position."""
    return np.lexsort((variants["POS"].abs(), chromosome_numbers(variants)))


def is_unplaced(variants: pd.DataFrame) -> np.ndarray:
    """Which variants have no known place on a chromosome, and so no known neighbours."""
    names = [name for name in variants["CHROM"].unique() if _UNPLACED.fullmatch(_bare(name))]
    return (variants["CHROM"].isin(names) | (variants["POS"] == 0)).to_numpy()


def check_sorted(variants: pd.DataFrame, file: str) -> None:
    """Refuse variants that are out of order, which often shows a mix of genome builds."""
    placed = variants[~is_unplaced(variants) & (variants["POS"] > 0).to_numpy()]
    names, positions = placed["CHROM"].map(_bare), placed["POS"]
    goes_back = positions.groupby(names).diff() < 0
    # PLINK lists the shared regions before X, after it or after Y.
    whole = names[~names.isin(_SHARED)]
    returns = (whole != whole.shift()) & whole.duplicated()
    if (wrong := (goes_back | returns.reindex(names.index, fill_value=False)).to_numpy()).any():
        here, before = (
            f"{placed['CHROM'].iloc[row]}:{positions.iloc[row]}"
            for row in (wrong.argmax(), wrong.argmax() - 1)
        )
        raise InputError(
            f"Variants must be sorted by chromosome and position, but {here} comes after {before} "
            f"in {file}. Sort them with bcftools sort, or plink2 --make-pgen --sort-vars."
        )


@dataclass(frozen=True)
class Region:
    """A chromosome, or its positions from `start` to `end` inclusive."""

    chromosome: str
    start: int = 0
    end: int = _END

    @classmethod
    def parse(cls, text: str) -> "Region":
        match = re.fullmatch(r"([^\s:]+)(?::(\d+)-(\d+))?", str(text).strip().replace(",", ""))
        if not match or (match[2] and int(match[2]) > int(match[3])):
            raise InputError(f"region must look like '22' or '22:41000000-41500000', got {text!r}.")
        return cls(_bare(match[1]), *(int(at) for at in match.groups()[1:] if at))

    def is_on(self, chromosome: str) -> bool:
        return chromosome_key(chromosome) == chromosome_key(self.chromosome)

    def holds(self, chromosome: str, position: int) -> bool:
        if not (self.start <= position <= self.end and self.is_on(chromosome)):
            return False
        if self.chromosome not in _SHARED or self.chromosome == _bare(chromosome):
            return True
        in_first, in_second = position <= _PAR1_END, position >= _PAR2_START
        either = in_first or in_second or _bare(chromosome) in _SHARED
        return {"PAR1": in_first, "PAR2": in_second}.get(self.chromosome, either)
