"""PLINK's lists of the variants to extract and of the people to keep."""

import os
from collections.abc import Iterable
from pathlib import Path
from typing import Any, TypeAlias

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.files.companions import lines_of
from cspcr_ppl.genetics.names import Names, first_few, spelt_ids
from cspcr_ppl.runtime.errors import InputError

Listed: TypeAlias = str | os.PathLike[str] | Iterable[Any]


def _given(ids: Any, option: str) -> np.ndarray:
    if not isinstance(ids, Iterable) or getattr(ids, "ndim", 1) != 1:
        raise InputError(f"{option} must be a file or a list of IDs, got {type(ids).__name__}.")
    return spelt_ids(pd.Series(list(ids), dtype=object))


def variant_list(extract: Listed) -> np.ndarray:
    """The IDs. In a file, any white space may part them."""
    if isinstance(extract, str | os.PathLike):
        extract = [word for _, words in lines_of(Path(extract).expanduser()) for word in words]
    ids = pd.unique(_given(extract, "extract"))
    return np.array(ids[(ids != "") & (ids != ".")], dtype=str)


def extracted(variants: pd.DataFrame, ids: np.ndarray, notes: list[str]) -> pd.DataFrame:
    """The variants that are listed."""
    listed = variants["ID"].isin(ids)
    if not listed.any():
        raise InputError(
            f"No ID in extract ({first_few(ids) or 'it is empty'}) is among the genotypes' "
            f"({first_few(variants['ID'])}). List the variants by their IDs in that file."
        )
    notes.append(f"Left out the {(~listed).sum():,} variants that extract does not list.")
    if len(absent := ids[~pd.Index(ids).isin(variants["ID"])]):
        notes.append(f"{len(absent):,} IDs in extract name no variant: {first_few(absent)}.")
    return variants[listed]


def people_list(keep: Listed) -> Names:
    """A file has FID and IID, or IID alone, with or without a header. Other columns are ignored."""
    if not isinstance(keep, str | os.PathLike):
        return Names("keep", np.array(pd.unique(_given(keep, "keep")), dtype=str))
    lines = list(lines_of(Path(keep).expanduser()))
    while lines and lines[0][1][0].startswith("#") and lines[0][1][0] not in ("#FID", "#IID"):
        lines.pop(0)
    first = [word.lstrip("#").upper() for word in lines[0][1]] if lines else []
    if "IID" in first:
        places, lines = [first.index(name) for name in ("FID", "IID") if name in first], lines[1:]
    else:
        places = [0, 1][: len(first)]
    if not lines:
        raise InputError(f"{keep} lists no people.")
    for number, fields in lines:
        if len(fields) <= max(places) or len(fields) > len(first) == 1:
            raise InputError(
                f"Line {number} of {keep} must have {'FID and IID' if places[1:] else 'one ID'}, "
                f"as its first line has, got {len(fields)} fields."
            )
    people = dict.fromkeys(tuple(fields[k] for k in places) for _, fields in lines)
    table = np.array(list(people), dtype=str)
    return Names(str(keep), table[:, -1], table[:, 0] if places[1:] else None)
