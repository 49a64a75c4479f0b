"""Reading the parameter estimates that fastPHASE writes."""

import os
from itertools import dropwhile, takewhile
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from cspcr_ppl.genetics.haplotypes import Chain
from cspcr_ppl.runtime.errors import InputError


def read_fastphase(prefix: str | os.PathLike[str], alt: ArrayLike | None) -> Chain:
    rates, weights, theta = (
        _numbers(f"{prefix}_{part}hat.txt") for part in ("r", "alpha", "theta")
    )
    # After the count of SNPs, each line ends in a SNP's two characters; θ is the second's chance.
    pairs = [row[-1] for row in _first_start(f"{prefix}_origchars")[1:]]
    counted = np.full(len(pairs), "1") if alt is None else np.asarray(alt, dtype=str).ravel()
    if not len(rates) == len(weights) == len(theta) == len(pairs) == len(counted):
        raise InputError(
            f"The files {prefix}_* and alt must have one entry for each SNP, got {len(rates)} (r), "
            f"{len(weights)} (alpha), {len(theta)} (theta), {len(pairs)} (origchars) and "
            f"{len(counted)} (alt)."
        )
    for snp, (pair, allele) in enumerate(zip(pairs, counted, strict=True)):
        # A SNP with one allele in the panel has "?" for the other.
        if len(pair) != 2 or (allele not in pair and pair[1] != "?"):
            raise InputError(
                f"SNP {snp} has the alleles {pair!r} in {prefix}_origchars, without "
                f"{str(allele)!r}. Give the counted allele of each SNP as alt."
            )
    counts_first = np.array([pair[0] for pair in pairs]) == counted
    return Chain(
        -np.expm1(-rates[:, 0]), weights, np.where(counts_first[:, None], 1 - theta, theta)
    )


def _first_start(path: str) -> list[list[str]]:
    """The fields of each line, as far as the line, such as `> start 1`, that begins another."""
    if not Path(path).is_file():
        raise InputError(f"{path} does not exist; run fastPHASE with -Pp, and give its -o prefix.")
    rows = filter(None, map(str.split, Path(path).read_text("utf-8", "replace").splitlines()))
    return list(
        takewhile(lambda row: row[0][0] != ">", dropwhile(lambda row: row[0][0] == ">", rows))
    )


def _numbers(path: str) -> np.ndarray:
    rows = _first_start(path)
    try:
        return np.array(rows, dtype=float).reshape(len(rows), -1)
    except ValueError as error:
        raise InputError(f"{path} must have a row of numbers for each SNP: {error}") from error
