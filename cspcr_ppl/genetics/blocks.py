"""Cutting a chromosome into blocks between which linkage is weak."""

import itertools
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

_LEAST_LEADERS, _MOST_LEADERS, _MOST_VARIANTS = 10, 150, 4000
_CLEAN = 0.15  # A cut is clean if no two variants across it have a larger r², beyond chance.


@dataclass(frozen=True)
class Block:
    """Rows of the genome: the block's own, and the variants outside it that it is tested given.

    Only the `usable` ones among `rows` are tested. The others can still be what causes a signal.
    """

    chromosome: int
    rows: np.ndarray
    usable: np.ndarray
    flanks: np.ndarray

    def within(self, rows: np.ndarray) -> "Block":
        """With its variants named by their places in the sorted `rows`."""
        own, flanks = (rows.searchsorted(part) for part in (self.rows, self.flanks))
        return replace(self, rows=own, flanks=flanks)


def cut_blocks(variants: pd.DataFrame, flank: int) -> list[Block]:
    """Each with up to `flank` representatives on either side."""
    blocks = []
    stored = variants[variants["INFORMATIVE"]]
    for number, (_, own) in enumerate(stored.groupby("CHROMOSOME")):
        usable = own[own["LEADER"] >= 0]
        if usable.empty:
            continue
        leads = (usable["LEADER"] == usable.index).to_numpy()
        starts = _starts(leads, usable["LINK"].to_numpy(), usable["TAGGED"].to_numpy())
        rows, leaders = own.index.to_numpy(), usable.index.to_numpy()[leads]
        edges = [0, *rows.searchsorted(usable.index[starts]), len(rows)]
        is_usable = (own["LEADER"] >= 0).to_numpy()
        for start, stop in itertools.pairwise(edges):
            low, high = leaders.searchsorted([rows[start], rows[stop - 1] + 1])
            flanks = np.r_[leaders[max(low - flank, 0) : low], leaders[high : high + flank]]
            blocks.append(Block(number, rows[start:stop], is_usable[start:stop], flanks))
    return blocks


def _starts(leads: np.ndarray, link: np.ndarray, tagged: np.ndarray) -> list[int]:
    """Where each block but the first starts. `link` and `tagged` are for a cut before a variant.

    A variant that others outside its block could stand in for would have its signal conditioned
    away. So a block ends at the first clean cut, or else where the fewest variants are tagged.
    """
    leaders, starts = np.flatnonzero(leads), [0]
    while len(ahead := leaders[leaders.searchsorted(starts[-1]) :]) >= 2 * _LEAST_LEADERS:
        low, high = ahead[_LEAST_LEADERS - 1] + 1, ahead[-_LEAST_LEADERS] + 1
        limit = min(starts[-1] + _MOST_VARIANTS, ahead[:_MOST_LEADERS][-1] + 1)
        high = max(min(high, limit), low + 1)
        if (clean := link[low:high] < _CLEAN).any():
            starts.append(int(low + clean.argmax()))
        elif len(ahead) > _MOST_LEADERS or len(leads) - starts[-1] > _MOST_VARIANTS:
            starts.append(int(low + tagged[low:high].argmin()))
        else:
            break
    return starts[1:]
