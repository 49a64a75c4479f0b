"""Which of the target's rows the source can stand for."""

from dataclasses import dataclass

import numpy as np

from cspcr_ppl.data.data import Data, aligned
from cspcr_ppl.runtime import limits
from cspcr_ppl.runtime.errors import InputError


@dataclass(frozen=True)
class Covered:
    """The usable `rows`, coded as the source's are, and the count and share of the others."""

    rows: Data
    weightless: int
    uncovered: int
    share: float


def covered_part(target: Data, source: Data, most: float = limits.MAX_UNCOVERED) -> Covered:
    """Leave out the rows of weight zero, and those in a category of Z that the source lacks."""
    weights = target.sampling.row_weights
    weights = np.ones(len(target)) if weights is None else weights
    unseen, example = np.zeros(len(target), dtype=bool), ""
    own = {column.name: (k, column) for k, column in enumerate(source.schema.z.columns)}
    for k, column in enumerate(target.schema.z.columns):
        place, same = own.get(column.name, (k, None))
        if column.levels and same is not None and same.levels:
            seen = np.array(same.levels)[np.unique(source.codes["z"][:, place]).astype(int)]
            codes = target.codes["z"][:, k]
            rows = ~np.isin(column.levels, seen)[codes.astype(int)] & (weights > 0)
            if rows.any():
                row = int(rows.argmax())
                example = f"{column.name!r} = {column.show(codes[row])} in row {row}"
            unseen |= rows
    share = float(np.average(unseen, weights=weights))
    if share > most:
        raise InputError(
            f"{share:.0%} of the target has a category that the source lacks, such as {example}, "
            "and no source row can stand for it. Merge that category or drop its rows."
        )
    kept = ~unseen & (weights > 0)
    rows_kept = aligned(target if kept.all() else target[kept], source.schema)
    return Covered(rows_kept, int((weights == 0).sum()), int(unseen.sum()), share)
