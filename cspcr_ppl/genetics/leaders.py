"""Grouping the usable variants by LD, and picking each group's representative, its leader.

The same pass measures the linkage across each cut between variants, at which a block might end.
"""

from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import sparse

from cspcr_ppl.genetics.files.dosages import Dosages
from cspcr_ppl.runtime.arrays import spread_rows
from cspcr_ppl.runtime.checkpoints import run_pieces

_BATCH = 512  # This many variants are grouped together.
_REACH = 100  # They may also join this many representatives of earlier batches.
_MOST_PEOPLE = 3000  # of each population; more would hardly change an r²
_CHANCE = 16  # Among n people, unlinked variants seldom have an r² above this over n.
_PEOPLE = 2000  # Sums take this many people at a time, which bounds their memory.


def squared_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """r² of each row of calls in `first` with each in `second`, over the people called in both."""
    totals = np.zeros((6, len(first), len(second)))
    for start in range(0, first.shape[1], _PEOPLE):
        people = slice(start, start + _PEOPLE)
        for total, part in zip(totals, _sums(first[:, people], second[:, people]), strict=True):
            total += part
    n, sum_a, square_a, sum_b, square_b, products = totals
    spread = (n * square_a - sum_a**2) * (n * square_b - sum_b**2)
    return (n * products - sum_a * sum_b) ** 2 / np.maximum(spread, 1)


def _sums(first: np.ndarray, second: np.ndarray) -> list[np.ndarray]:
    """For each pair of rows: the people called, each row's sum and squares, and their products."""
    # Sums of small integers are exact in float32, whatever the order in which BLAS adds them.
    exact: Any = np.float32 if first.dtype == second.dtype == np.int8 else np.float64
    a, b = (np.maximum(calls, 0).astype(exact) for calls in (first, second))
    of_a, of_b = _sums_where_called(first, second, exact), _sums_where_called(second, first, exact)
    return [*of_a, of_b[1].T, of_b[2].T, a @ b.T]


def _sums_where_called(calls: np.ndarray, others: np.ndarray, exact: Any) -> list[np.ndarray]:
    """The sums of each row's powers 0, 1 and 2, over the people whom each of `others` calls too.

    Missing calls are few, so it is quickest to take their share off the totals.
    """
    if others.min() >= 0:
        counts = np.maximum(calls, 0).astype(exact)
        return [power.sum(1, exact)[:, None] for power in (calls >= 0, counts, counts**2)]
    places = np.divmod(np.flatnonzero(others < 0), others.shape[1])
    missing = sparse.csr_array((np.ones(len(places[0]), exact), places), shape=others.shape)
    by_person = np.ascontiguousarray(calls.T)
    counts = np.maximum(by_person, 0).astype(exact)
    powers = (by_person >= 0).astype(exact), counts, counts**2
    return [(power.sum(0) - missing @ power).T for power in powers]


def find_leaders(
    variants: pd.DataFrame,
    dosages: Dosages,
    n_source: int,
    r2: float,
    *,
    n_jobs: int | None,
    progress: bool,
) -> pd.DataFrame:
    """The row of each variant's `LEADER`, or −1 if it has a `REASON` not to be tested.

    For the cut before it, `LINK` is the largest r² across, and `TAGGED` sums the squares of each
    later variant's largest. Both take the population in which linkage is stronger.
    """
    usable = variants.loc[variants["REASON"] == "", "CHROMOSOME"]
    rows = {str(name): group.index.to_numpy() for name, group in usable.groupby(usable)}
    source, target = (
        people[spread_rows(len(people), _MOST_PEOPLE)]
        for people in np.split(np.arange(dosages.shape[1]), [n_source])
    )
    pieces = run_pieces(
        partial(_group_chromosome, r2, len(source)),
        {name: dosages.select(chosen, np.r_[source, target]) for name, chosen in rows.items()},
        identity="",
        n_jobs=n_jobs,
        progress=progress,
        description="Clustering chromosomes",
        uses_jax=False,
    )
    by_chromosome = [
        pd.DataFrame(pieces[name] | {"LEADER": chosen[pieces[name]["LEADER"]]}, chosen)
        for name, chosen in rows.items()
    ]
    return pd.concat(by_chromosome).reindex(variants.index, fill_value=-1)


def _group_chromosome(r2: float, n_source: int, dosages: Dosages) -> dict[str, np.ndarray]:
    """Give each variant a representative, from its batch or a recent one."""
    leaders, earlier = np.empty(len(dosages), int), np.empty(0, int)
    link, tagged = np.zeros((2, len(dosages)))
    for start in range(0, len(dosages), _BATCH):
        batch = np.arange(start, min(start + _BATCH, len(dosages)))
        pool = np.r_[earlier, batch]
        sides = np.split(dosages[pool], [n_source], axis=1)
        lds = [squared_correlations(calls, calls[len(earlier) :]) for calls in sides]
        beyond = [ld - _CHANCE / calls.shape[1] for ld, calls in zip(lds, sides, strict=True)]
        across, cuts = _across(np.maximum(*beyond)), slice(pool[0] + 1, pool[-1] + 1)
        link[cuts] = np.maximum(link[cuts], np.repeat(across.max(axis=1), np.diff(pool)))
        tagged[cuts] += np.repeat((across**2).sum(axis=1), np.diff(pool))
        chosen, tightest = _choose(lds[0], len(earlier), r2)
        leaders[batch], earlier = pool[tightest], pool[chosen[-_REACH:]]
    return {"LEADER": leaders, "LINK": link, "TAGGED": tagged}


def _across(ld: np.ndarray) -> np.ndarray:
    """For each cut in the pool and each new variant after it, its largest r² across that cut."""
    later = 1 + ld.shape[1] - len(ld)
    return np.triu(np.maximum.accumulate(np.triu(ld.clip(0), later), axis=0), later)[:-1]


def _choose(ld: np.ndarray, n_earlier: int, r2: float) -> tuple[np.ndarray, np.ndarray]:
    """The rows that are representatives, and the one for each row after the first `n_earlier`.

    `ld` has a row for each variant of the pool, and a column for each new one. The choice is
    greedy: next is the variant that best tags those still untagged. It never looks at the trait,
    which would spoil the representative's p-value.
    """
    ld[ld < r2] = 0
    np.fill_diagonal(ld[n_earlier:], 1)
    untagged, chosen = ~ld[:n_earlier].any(0), list(range(n_earlier))
    gain = ld[n_earlier:, untagged].sum(1)
    while untagged.any():
        # The gain is rounded, so that the first of two identical variants wins.
        chosen.append(n_earlier + int(np.where(untagged, gain.round(9), -1).argmax()))
        tagged = untagged & (ld[chosen[-1]] > 0)
        gain -= ld[n_earlier:, tagged].sum(1)
        untagged &= ~tagged
    rows = np.sort(chosen)
    return rows, rows[ld[rows].argmax(0)]
