"""The pass over the blocks that could matter, now that every block's signals are known.

A promising block gets its full test. One near a signal gets its marginal effects again.
"""

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from cspcr_ppl.genetics.blocks import Block
from cspcr_ppl.genetics.cohort import Cohort
from cspcr_ppl.genetics.files.dosages import Dosages, held
from cspcr_ppl.genetics.first_pass import Arrays, part, prefixed
from cspcr_ppl.genetics.loci import Locus, log_pvalues
from cspcr_ppl.genetics.marginals import linked, marginal_effects
from cspcr_ppl.genetics.products import Products
from cspcr_ppl.genetics.signals import Signal

_MOST_OTHER_SIGNALS = 20  # of other blocks, that one is tested given
_MOST_NEAR_SIGNALS = 12  # that a block's marginal effects are carried from
# Linkage between blocks is weak, and fades. A signal reaches the next block, and one more for each
# multiple of this in its χ², up to the limit.
_SQUARES_A_BLOCK, _LONGEST_REACH = 100, 10
_FAR_AWAY = 10_000  # the distance to another chromosome, in blocks


@dataclass(frozen=True)
class Revisit:
    """One piece. Its block and the signals `near` it name variants by their places in `rows`."""

    rows: np.ndarray
    dosages: Dosages
    block: Block
    promising: bool
    near: list[Signal]


class Revisits(Mapping[str, Revisit]):
    """By the block's number, each selected from the files only when it is about to be read."""

    def __init__(
        self,
        blocks: list[Block],
        promising: np.ndarray,
        signals: list[Signal],
        dosages: Dosages,
        cohort: Cohort,
    ) -> None:
        self._blocks, self._promising, self._signals = blocks, promising, signals
        self._dosages, self._room = dosages, cohort.room // 10
        self._rows = np.array([signal.row for signal in signals], int)
        self._squares = np.array([signal.strength for signal in signals]) ** 2
        order = np.argsort([block.rows[0] for block in blocks])
        starts = [blocks[k].rows[0] for k in order]
        self._homes = order[np.searchsorted(starts, self._rows, side="right") - 1]
        self._chromosomes = np.array([block.chromosome for block in blocks])
        self._reaches = np.minimum(1 + self._squares // _SQUARES_A_BLOCK, _LONGEST_REACH)
        wanted = promising.copy()
        for home, reach in zip(self._homes, self._reaches.astype(int), strict=True):
            around = slice(max(home - reach, 0), home + reach + 1)
            wanted[around] |= self._chromosomes[around] == self._chromosomes[home]
        self._numbers = np.flatnonzero(wanted)

    def __getitem__(self, key: str) -> Revisit:
        number = int(key)
        block, promising = self._blocks[number], bool(self._promising[number])
        is_linked = self._chromosomes[self._homes] == block.chromosome
        distances = np.where(is_linked, np.abs(self._homes - number), _FAR_AWAY)
        order = np.argsort(-self._squares / (1 + distances), kind="stable")
        others = order[distances[order] > 0][: min(self._room, _MOST_OTHER_SIGNALS)]
        flanks = np.union1d(block.flanks, self._rows[others]) if promising else block.flanks[:0]
        reached = order[distances[order] <= self._reaches[order]]
        near = [self._signals[k] for k in reached[: min(self._room, _MOST_NEAR_SIGNALS)]]
        rows = np.unique(np.concatenate([block.rows, flanks, *(s.rivals for s in near)]))
        return Revisit(
            rows,
            self._dosages.select(rows),
            replace(block, flanks=flanks).within(rows),
            promising,
            [
                replace(s, row=int(rows.searchsorted(s.row)), rivals=rows.searchsorted(s.rivals))
                for s in near
            ],
        )

    def __iter__(self) -> Iterator[str]:
        return map(str, self._numbers)

    def __len__(self) -> int:
        return len(self._numbers)


def second_pass(cohort: Cohort, task: Revisit) -> Arrays:
    block, rows, parts = task.block, task.rows, {}
    products = Products(cohort, held(task.dosages, block.flanks))
    if task.promising:
        result = Locus.of(products, block).full_result()
        result |= {name: rows[int(result[name])] for name in ("lead", "low", "high")}
        parts["block"] = {name: np.array([value]) for name, value in result.items()}
    usable = block.rows[block.usable]
    if near := linked(products, usable, task.near):
        parts["marginal"] = marginal_effects(products, usable, near) | {"row": rows[usable]}
    return prefixed(parts)


def final_blocks(blocks: list[Block], first: pd.DataFrame, second: list[Arrays]) -> pd.DataFrame:
    """Each block's estimates and `log_p`, with its ends, its lead and its interval as rows."""
    low, high = np.array([block.rows[[0, -1]] for block in blocks]).T
    counts = np.array([block.usable.sum() for block in blocks])
    table = first.reset_index(drop=True).assign(first=low, last=high, low=low, high=high)
    table = table.reindex(columns=[*table, "ess", "far", "people", "unknown"])
    if (promising := table["promising"] > 0).any():
        tested = part(second, "block").set_axis(table.index[promising])
        table.loc[promising, list(tested)] = tested
    return table.assign(count=counts, log_p=log_pvalues(table["z"].to_numpy(), counts))


def final_marginals(first: list[Arrays], second: list[Arrays]) -> pd.DataFrame:
    """By the variant's row."""
    both = part(first + second, "marginal").drop_duplicates("row", keep="last")
    return both.astype({"row": int}).set_index("row")
