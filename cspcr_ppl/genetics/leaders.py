"""Grouping the usable variants by LD, and picking each group's representative, its leader.

The same pass measures the linkage across each cut between variants, at which a block might end.
"""

from typing import Any

import numpy as np
from scipy import sparse

from cspcr_ppl.runtime.arrays import row_chunks, spread_rows

_BATCH = 512  # This many variants are grouped together.
_REACH = 100  # They may also join this many representatives of earlier batches.
_MOST_PEOPLE = 3000  # of each population; more would hardly change an r²
_CHANCE = 16  # Among n people, unlinked variants seldom have an r² above this over n.
_PEOPLE = 3000  # Sums take this many people at a time, which bounds their memory.


def squared_correlations(first: np.ndarray, second: np.ndarray) -> np.ndarray:
    """r² of each row of calls in `first` with each in `second`, over the people called in both."""
    # A sum that no missing call touches stays one value for each row.
    totals: list[Any] = [np.zeros((1, 1))] * 6
    for people in row_chunks(first.shape[1], _PEOPLE):
        sums = _sums(first[:, people], second[:, people])
        totals = [total + part for total, part in zip(totals, sums, strict=True)]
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
        sums = (
            np.count_nonzero(calls >= 0, axis=1),
            counts.sum(1),
            np.einsum("ij,ij->i", counts, counts),
        )
        return [part[:, None] for part in sums]
    places = np.divmod(np.flatnonzero(others < 0), others.shape[1])
    missing = sparse.csr_array((np.ones(len(places[0]), exact), places), shape=others.shape)
    by_person = np.ascontiguousarray(calls.T)
    counts = np.maximum(by_person, 0).astype(exact)
    powers = (by_person >= 0).astype(exact), counts, counts**2
    return [(power.sum(0) - missing @ power).T for power in powers]


class Grouping:
    """Gives each usable variant of a chromosome a representative, from its batch or a recent one.

    The clusters follow the linkage of the population at `side`.
    """

    def __init__(self, n_source: int, n_people: int, side: int, r2: float) -> None:
        source, target = (
            people[spread_rows(len(people), _MOST_PEOPLE)]
            for people in np.split(np.arange(n_people), [n_source])
        )
        self._people, self._n_source = np.r_[source, target], len(source)
        self._side, self._r2 = side, r2
        # The calls are those of the earlier representatives, and then of the waiting variants.
        self._calls, self._earlier = np.empty((0, len(self._people)), np.int8), np.empty(0, int)
        self._leaders: list[int] = []
        self._cuts: list[tuple[slice, np.ndarray, np.ndarray]] = []

    def add(self, calls: np.ndarray, usable: np.ndarray) -> None:
        """The next variants, for all the people."""
        self._calls = np.vstack([self._calls, calls.take(self._people, axis=1)[usable]])
        while len(self._calls) - len(self._earlier) >= _BATCH:
            self._group(_BATCH)

    def _group(self, count: int) -> None:
        n_earlier = len(self._earlier)
        pool = np.r_[self._earlier, len(self._leaders) + np.arange(count)]
        sides = np.split(self._calls[: len(pool)], [self._n_source], axis=1)
        lds = [squared_correlations(calls, calls[n_earlier:]) for calls in sides]
        beyond = [ld - _CHANCE / calls.shape[1] for ld, calls in zip(lds, sides, strict=True)]
        across = _across(np.maximum(beyond[self._side], beyond[1]))
        by_cut = (
            np.repeat(v, np.diff(pool)) for v in (across.max(axis=1), (across**2).sum(axis=1))
        )
        self._cuts.append((slice(pool[0] + 1, pool[-1] + 1), next(by_cut), next(by_cut)))
        chosen, tightest = _choose(lds[self._side], n_earlier, self._r2)
        self._leaders += pool[tightest].tolist()
        self._earlier = pool[chosen[-_REACH:]]
        self._calls = np.vstack([self._calls[chosen[-_REACH:]], self._calls[len(pool) :]])

    def finish(self, rows: np.ndarray, usable: np.ndarray) -> dict[str, np.ndarray]:
        """For each of the chromosome's `rows`, that of its `LEADER`, or −1 if it is not `usable`.

        For the cut before it, `LINK` is the largest r² across, and `TAGGED` sums the squares of
        each later variant's largest. Both take the population in which linkage is stronger.
        """
        if waiting := len(self._calls) - len(self._earlier):
            self._group(waiting)
        link, tagged = np.zeros((2, len(self._leaders)))
        for cuts, largest, squares in self._cuts:
            link[cuts], tagged[cuts] = np.maximum(link[cuts], largest), tagged[cuts] + squares
        columns = {"LEADER": rows[usable][self._leaders], "LINK": link, "TAGGED": tagged}
        for name, values in columns.items():
            columns[name] = np.full(len(rows), -1, values.dtype)
            columns[name][usable] = values
        return columns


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
