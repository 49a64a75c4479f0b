"""The curves of a table's columns, from which a search builds terms."""

import itertools
from collections.abc import Iterable, Sequence
from functools import cached_property, lru_cache
from weakref import WeakValueDictionary

import numpy as np
from scipy import special

from cspcr_ppl.learners.terms import Curve, Term, evaluate, normal_score_curve
from cspcr_ppl.runtime.arrays import (
    Matrix,
    pick_rows,
    row_chunks,
    spread_rows,
    standardise,
    widened,
)
from cspcr_ppl.runtime.long_matrix import LongColumn, LongMatrix
from cspcr_ppl.stats import tuning
from cspcr_ppl.stats.clusters import Clusters

N_BINS = 32
_CUTS = special.ndtr(np.linspace(-2.3, 2.3, N_BINS - 1))
_MOST_ROWS = 100_000  # that place the knots
# A longer table's terms are stored in single precision, and computed with in double. Rounding a
# regressor only gives another function of the same columns.
_MOST_DOUBLE_ROWS = 100_000
# In a longer table still, a term that is one ramp is cheap enough to compute at each reading.
_MOST_STORED_ROWS = 1_000_000
_CHUNK_ROWS = 32_768


@lru_cache(maxsize=8)
def _normal_quantiles(count: int) -> np.ndarray:
    """Evenly spread ones, with a mean square of 1."""
    quantiles = special.ndtri((np.arange(count) + 0.5) / count)
    return np.asarray(quantiles / quantiles.std())


def design_type(n_rows: int) -> type[np.floating]:
    return np.float32 if n_rows > _MOST_DOUBLE_ROWS else np.float64


def _extremes(columns: Matrix) -> tuple[np.ndarray, np.ndarray]:
    if isinstance(columns, np.ndarray):
        return columns.min(axis=0), columns.max(axis=0)
    each = [columns[:, k] for k in range(columns.shape[1])]
    return np.array([own.min() for own in each]), np.array([own.max() for own in each])


class Dictionary:
    """The basic curves of each of `columns` (n, p), from which terms are built.

    A column's *line* is the column itself, standardised, and held inside a wide fence so that
    one wild value cannot carry a regression. The rows'
    `clusters`, if they have any, tell a search how much evidence they hold.
    """

    def __init__(
        self, columns: Matrix, clusters: Clusters | None = None, base: "Dictionary | None" = None
    ) -> None:
        self.clusters, self.base = clusters, base
        self.columns = np.asfortranarray(columns) if isinstance(columns, np.ndarray) else columns
        new = self.columns[:, len(base.least) if base else 0 :]
        ordered = np.sort(pick_rows(new, spread_rows(len(new), _MOST_ROWS)).T, axis=1)
        least, most = _extremes(new)
        self.ordered: np.ndarray = np.vstack([base.ordered, ordered]) if base else ordered
        self.least: np.ndarray = np.concatenate([base.least, least]) if base else least
        self.most: np.ndarray = np.concatenate([base.most, most]) if base else most
        self._scores: dict[int, Curve] = {}
        self._binned: dict[int, np.ndarray] = {}
        self.cuts = self.ordered[:, (_CUTS * self.ordered.shape[1]).astype(int)]
        inside = (self.ordered > self.least[:, None]) & (self.ordered < self.most[:, None])
        self.many_valued = np.asarray(inside.any(axis=1))
        self.varies = self.most - self.least > 1e-13 * np.abs(self.most)

        skipped = max(1, self.ordered.shape[1] // round(1 / tuning.FENCED_SHARE))
        low, high = self.ordered[:, skipped], self.ordered[:, -1 - skipped]
        reach = np.where(self.many_valued & (high > low), high - low, np.inf)
        self.low, self.high = (
            np.maximum(low - reach, self.least),
            np.minimum(high + reach, self.most),
        )
        self.fenced = (self.least < self.low) | (self.most > self.high)
        held = np.clip(self.ordered.T, self.low, self.high) if self.fenced.any() else self.ordered.T
        self._centre, sd = held.mean(axis=0), held.std(axis=0)
        self._sd = np.where(self.varies, np.where(sd > 0, sd, self.most - self.least), np.inf)

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_stored"}

    @cached_property
    def _stored(self) -> WeakValueDictionary[Term, np.ndarray]:
        """The values of the terms that some matrix still has."""
        return WeakValueDictionary()

    def extended(self, columns: np.ndarray) -> "Dictionary":
        """With more columns after its own, whose curves it still shares."""
        return Dictionary(widened(self.columns, columns), self.clusters, self)

    def matrix(self, terms: Sequence[Term]) -> Matrix:
        """The terms at all rows. A long table holds each once, however many matrices have it."""
        if isinstance(self.columns, np.ndarray):
            return evaluate(terms, self.columns)
        n, columns = len(self.columns), dict[Term, LongColumn]()
        for term in terms:
            if n > _MOST_STORED_ROWS and len(term) == 1 and len(term[0].knots) == 2:
                columns[term] = LongColumn(self.columns[:, term[0].column], term[0])
            elif (stored := self._stored.get(term)) is not None:
                columns[term] = LongColumn(stored)
        new = [term for term in terms if term not in columns]
        for term in new:
            self._stored[term] = stored = np.empty(n, design_type(n))
            columns[term] = LongColumn(stored)
        for rows in row_chunks(n, _CHUNK_ROWS) if new else ():
            for term, values in zip(new, evaluate(new, self.columns[rows]).T, strict=True):
                columns[term].values[rows] = values
        return LongMatrix([columns[term] for term in terms], n)

    def line_matrix(self, picked: np.ndarray) -> Matrix:
        """The lines of the `picked` columns at all rows, which a long table does not store."""
        if isinstance(self.columns, np.ndarray):
            return self.line_values(slice(None), picked)
        lines = [LongColumn(self.columns[:, k], self.lines[k]) for k in picked]
        return LongMatrix(lines, len(self.columns))

    @cached_property
    def lines(self) -> list[Curve]:
        knots = np.column_stack([self.low, self.high])
        values = (knots - self._centre[:, None]) / self._sd[:, None]
        known = self.base.lines if self.base else []
        return known + [
            Curve(k, knots[k], values[k], "line") for k in range(len(known), len(knots))
        ]

    @cached_property
    def coarse(self) -> np.ndarray:
        """Which columns mostly describe a row's cluster, and so have as few values as those."""
        if self.clusters is None:
            return np.zeros(self.columns.shape[1], dtype=bool)
        return self.clusters.are_coarse(self.line_values(slice(None), np.arange(len(self.low))))

    def line_values(self, rows: slice | np.ndarray, picked: np.ndarray) -> np.ndarray:
        """The lines of the `picked` columns at some rows, all at once."""
        return self.as_lines(pick_rows(self.columns, rows, picked), picked)

    def as_lines(self, values: np.ndarray, picked: np.ndarray) -> np.ndarray:
        """Turn values (rows, picked) of the columns into those of their lines, in place."""
        if self.fenced[picked].any():
            np.clip(values, self.low[picked], self.high[picked], out=values)
        values -= self._centre[picked]
        values /= self._sd[picked]
        return values

    @cached_property
    def _plainly_normal(self) -> np.ndarray:
        """The columns that are so near normal that their scores need not be made to tell."""
        some = self.ordered[:, :: self.ordered.shape[1] // 2000 + 1]
        correlations = _normal_quantiles(some.shape[1]) @ standardise(some.T)[0] / some.shape[1]
        return (correlations > (1 + tuning.NEARLY_NORMAL) / 2) & ~self.fenced

    def normal_score(self, column: int) -> Curve:
        """The line itself, where the two hardly differ."""
        if self.base and column < len(self.base.low):
            return self.base.normal_score(column)
        if column not in self._scores:
            chosen = line = self.lines[column]
            if self.many_valued[column] and not self._plainly_normal[column]:
                ordered = self.ordered[column]
                score, some = (
                    normal_score_curve(column, ordered),
                    ordered[:: len(ordered) // 2000 + 1],
                )
                first, second = (
                    part - part.sum() / len(some) for part in (line(some), score(some))
                )
                sizes = np.sqrt((first @ first) * (second @ second))
                if first @ second < tuning.NEARLY_NORMAL * sizes:
                    chosen = score
            self._scores[column] = chosen
        return self._scores[column]

    def bins(self, rows: np.ndarray, picked: np.ndarray) -> np.ndarray:
        """For each value (picked, rows), how many of its column's cuts it is above."""
        if len(self.columns) > 2 * len(rows):
            return np.array([self._bins(k, self.columns[rows, k]) for k in picked.tolist()])
        for k in set(picked.tolist()) - self._binned.keys():
            self._binned[k] = self._bins(k, self.columns[:, k])
        return np.array([self._binned[k] for k in picked.tolist()]).take(rows, axis=1)

    def _bins(self, column: int, values: np.ndarray) -> np.ndarray:
        # Comparing with every cut is several times faster than a binary search.
        return (values > self.cuts[column, :, None]).view(np.uint8).sum(axis=0, dtype=np.uint8)

    def unfenced(self, column: int, low: float, high: float) -> Curve:
        """The column's line with its fence moved to `low` and `high`."""
        knots = np.array([low, high])
        return Curve(column, knots, (knots - self._centre[column]) / self._sd[column], "line")

    def beyond_fence(self, column: int) -> list[Term]:
        """An indicator of lying beyond the fence, for each side that has such rows."""
        low, high = self.low[column], self.high[column]
        margin = 1e-6 * (high - low)
        sides = [
            (self.least[column] < low, [low - margin, low], [1.0, 0.0]),
            (self.most[column] > high, [high, high + margin], [0.0, 1.0]),
        ]
        return [(Curve(column, np.array(k), np.array(v)),) for has_rows, k, v in sides if has_rows]

    def spline(self, column: int, count: int) -> list[Term]:
        """Ramps between quantiles, which with the line can follow any gentle curve."""
        knots = self.cuts[column, np.linspace(0, N_BINS - 2, count + 1).round().astype(int)]
        ramps = itertools.pairwise(np.unique(knots))
        return [(Curve(column, np.array(ends), np.array([-0.5, 0.5])),) for ends in ramps]

    def smooth_terms(self, columns: Iterable[int]) -> list[Term]:
        """Each column's score, where that is not its line, and the score's square."""
        scores = [self.normal_score(k) for k in columns if self.many_valued[k]]
        bent: list[Term] = [(score,) for score in scores if score.shape != "line"]
        return bent + [(score, score) for score in scores]

    def products(self, first: Iterable[int], second: Iterable[int]) -> list[Term]:
        """The product of the scores of each pair of different columns, once."""
        others = list(second)
        pairs = {(min(i, j), max(i, j)) for i in first for j in others if i != j}
        return [(self.normal_score(i), self.normal_score(j)) for i, j in sorted(pairs)]
