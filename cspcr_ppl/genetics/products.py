"""Each population's sums of squares and products, for the variants of one piece of a scan.

A product is computed when it is first asked for, and then serves the SNPs, the loci and the
marginal effects alike. A missing call stands at its variant's mean.
"""

from collections.abc import Iterator, Sequence

import numpy as np

from cspcr_ppl.genetics.balanced import Balanced, Grams
from cspcr_ppl.genetics.cohort import Cohort, Side
from cspcr_ppl.genetics.files.dosages import Calls
from cspcr_ppl.genetics.regression import generalised_root
from cspcr_ppl.runtime.arrays import row_chunks

_TILE_CALLS = 2**24  # are read at a time
_CACHED_CALLS = 2**18  # are turned into floats at a time
_NO_SLOPE = 1e30  # A column with such squares and no products gets a slope of 0, with no error.

Rows = Sequence[int] | np.ndarray


class Products:
    """For `calls` (variants, people). An array's first axis is the source, then the target."""

    def __init__(self, cohort: Cohort, calls: Calls) -> None:
        self.cohort, self.calls, self.sides = cohort, calls, cohort.sides
        self.means, self.squares, self.missing = np.zeros((3, 2, len(calls)))
        self._with_fixed = [np.zeros((len(calls), len(side.fixed))) for side in self.sides]
        # The table has a column, or slot, for each variant that has been held fixed or carried.
        self._slots, self._used = np.full(len(calls), -1), 0
        self._table = np.empty((2, len(calls), 0))
        for rows in self._tiles(np.arange(len(calls))):
            tile = calls[rows]
            for k, side in enumerate(self.sides):
                self._add_own(k, rows, tile[:, side.people])

    def _tiles(self, rows: np.ndarray) -> Iterator[np.ndarray]:
        size = int(np.clip(_TILE_CALLS // self.calls.shape[1], 16, 256))
        return (rows[chunk] for chunk in row_chunks(len(rows), size))

    def _add_own(self, k: int, rows: np.ndarray, calls: np.ndarray) -> None:
        fixed, n = self.sides[k].fixed, calls.shape[1]
        if calls.min() < 0:
            self.missing[k, rows] = missing = np.count_nonzero(calls < 0, axis=1)
            self.means[k, rows] = (calls.sum(1, float) + missing) / np.maximum(n - missing, 1)
        products, squares = np.zeros((len(rows), len(fixed))), np.zeros(len(rows))
        for people in row_chunks(n, _CACHED_CALLS // len(rows)):
            values = self._floats(k, rows, calls[:, people])
            products += values @ fixed[:, people].T
            squares += np.einsum("ij,ij->i", values, values)
        self.means[k, rows] = means = products[:, 0] / n
        self.squares[k, rows] = squares - n * means**2
        self._with_fixed[k][rows] = products - np.outer(means, self.sides[k].gram[0])

    def _floats(self, k: int, rows: np.ndarray, calls: np.ndarray) -> np.ndarray:
        values = calls.astype(self.sides[k].fixed.dtype)
        if self.missing[k, rows].any():
            np.copyto(values, self.means[k, rows, None], where=calls < 0)
        return values

    def values(self, k: int, rows: np.ndarray) -> np.ndarray:
        """The calls of one population, as floats."""
        return self._floats(k, rows, self.calls[rows][:, self.sides[k].people])

    def between(self, rows: np.ndarray, columns: np.ndarray) -> np.ndarray:
        """The centred products (2, rows, columns) of two lists of variants."""
        if (self._slots[columns] >= 0).all():
            known = self._table[:, rows[:, None], self._slots[columns]]
            if not np.isnan(known[0]).any():
                return known
        new = np.unique(columns[self._slots[columns] < 0])
        self._slots[new] = self._used + np.arange(len(new))
        self._used += len(new)
        if self._used > self._table.shape[2]:
            more = np.full((2, len(self.calls), self._used), np.nan)
            self._table = np.concatenate([self._table, more], axis=2)
        places = rows[:, None], self._slots[columns]
        # New columns come first, since by symmetry they fill much of what the others lack.
        for wanted in (np.isin(columns, new), True) if len(new) else (True,):
            if (unknown := np.isnan(self._table[0][places]) & wanted).any():
                self._multiply(rows[unknown.any(axis=1)], columns[unknown.any(axis=0)])
        return self._table[:, *places]

    def _multiply(self, all_rows: np.ndarray, columns: np.ndarray) -> None:
        others = self.calls[columns]
        for rows in self._tiles(all_rows):
            tile, kept = self.calls[rows], self._slots[rows] >= 0
            for k, side in enumerate(self.sides):
                first, second = tile[:, side.people], others[:, side.people]
                products = -first.shape[1] * np.outer(self.means[k, rows], self.means[k, columns])
                for people in row_chunks(
                    first.shape[1], _CACHED_CALLS // (len(rows) + len(columns)) + 512
                ):
                    values = self._floats(k, rows, first[:, people])
                    products += values @ self._floats(k, columns, second[:, people]).T
                self._table[k, rows[:, None], self._slots[columns]] = products
                self._table[k, columns[:, None], self._slots[rows[kept]]] = products[kept].T

    def gram(self, k: int, variants: np.ndarray) -> np.ndarray:
        """Of these variants, and then the population's Z, V's terms and any Y."""
        crossed = self._with_fixed[k][variants, 1:]
        among = self.between(variants, variants)[k]
        return np.vstack(
            [np.hstack([among, crossed]), np.hstack([crossed.T, self.sides[k].gram[1:, 1:]])]
        )

    def beyond(self, k: int, rows: np.ndarray, given: Rows = (), carried: Rows = ()) -> Grams:
        """For each of the `rows` as X, given Z and the variants `given`."""
        side, variants = self.sides[k], np.r_[given, carried].astype(int)
        gram = self.gram(k, variants)
        crossed = np.hstack([self.between(rows, variants)[k], self._with_fixed[k][rows, 1:]])
        held = np.zeros(len(gram), bool)
        held[: len(given)] = held[len(variants) : len(variants) + side.n_z] = True
        root = generalised_root(gram[held][:, held], side.fixed.dtype)[0]
        axes, others = crossed[:, held] @ root, root.T @ gram[held][:, ~held]
        return Grams.bordered(
            self.squares[k, rows] - (axes**2).sum(axis=1),
            crossed[:, ~held] - axes @ others,
            gram[~held][:, ~held] - others.T @ others,
            self.squares[k, rows],
            side.fixed.shape[1] - 1 - root.shape[1],
        )

    def _among(self, k: int, variants: np.ndarray, tested: np.ndarray) -> Grams:
        """For each of the `variants` at `tested` as X, given Z and all the others."""
        side, gram = self.sides[k], self.gram(k, variants)
        held = len(variants) + side.n_z
        root, collinear = generalised_root(gram[:held, :held], side.fixed.dtype)
        others = root.T @ gram[:held, held:]
        slopes, precisions = root[tested] @ others, (root[tested] ** 2).sum(axis=1)
        squares = ~collinear[tested] / np.maximum(precisions, 1e-300)
        crossed = slopes * squares[:, None]
        inner = gram[held:, held:] - others.T @ others + crossed[:, :, None] * slopes[:, None]
        df = side.fixed.shape[1] - root.shape[1]
        return Grams.bordered(squares, crossed, inner, np.zeros(len(tested)), df)

    def _balanced(self, grams: list[Grams]) -> Balanced:
        fit = _without_x(self.sides[0]) if self.cohort.assume == "surrogacy" else None
        target = grams[1] if len(grams) > 1 else None
        return Balanced(grams[0], target, self.cohort.source.basis.shape[1], fit)

    def _used_sides(self, carried: Rows = ()) -> range:
        return range(2 if self.cohort.has_v or len(carried) else 1)

    def effects(self, rows: np.ndarray, given: Rows = (), carried: Rows = ()) -> Balanced:
        """Of each of the `rows` on its own, given some variants, and through the `carried` ones."""
        sides = self._used_sides(carried)
        return self._balanced([self.beyond(k, rows, given, carried) for k in sides])

    def effects_among(self, variants: np.ndarray, tested: np.ndarray) -> Balanced:
        """Of each of the `variants` at `tested`, given all the others."""
        return self._balanced([self._among(k, variants, tested) for k in self._used_sides()])

    def given_each(self, lead: int, rows: np.ndarray, given: Rows, carried: Rows) -> Balanced:
        """The `lead`'s effect, with each of the `rows` in turn among those given."""
        carried = [row for row in carried if row != lead]
        sides = self._used_sides(carried)
        return self._balanced(
            [self.beyond(k, rows, given, [lead, *carried]).given_x() for k in sides]
        )

    def heterozygotes(self, k: int) -> np.ndarray:
        """How many people have one copy of each variant, if its calls are whole."""
        called = self.sides[k].fixed.shape[1] - self.missing[k]
        return np.asarray(called * self.means[k] * (2 - self.means[k]) - self.squares[k])


def _without_x(source: Side) -> Grams:
    """The products for a regression of Y on V's terms and Z, in which X has no part."""
    rest = slice(source.n_z + 1, None)
    others = source.root.T @ source.gram[: rest.start, rest]
    inner = source.gram[rest, rest] - others.T @ others
    df = source.fixed.shape[1] - source.root.shape[1] + 1
    return Grams.bordered(np.array([_NO_SLOPE]), np.zeros((1, len(inner))), inner, np.zeros(1), df)
