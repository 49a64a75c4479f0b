"""A cheap scan of every step, bend and product for those that residuals seem to follow."""

import math
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.learners.terms import Curve, Dictionary, Term

_LEAST_ROWS = 8  # on each side of a step or a bend
_BENDS = 32  # places to try in each column; a step may stand between any two rows
_SHORTLIST = 12  # columns, and also products, that go on to an exact comparison
_MOST_CURVES = 3  # in a product


@dataclass(frozen=True)
class Candidate:
    """`bar` is the squared t statistic that the best term of its kind would reach by chance."""

    term: Term
    bar: float


class Scan:
    """Scores candidates on the dictionary's `rows`, allowing only for each column's own line."""

    def __init__(
        self,
        dictionary: Dictionary,
        rows: np.ndarray,
        weights: np.ndarray,
        columns: np.ndarray,
    ) -> None:
        self.dictionary, self.weights, self.columns = dictionary, weights, columns
        self.table = dictionary.columns[rows]
        self._values: dict[Curve, np.ndarray] = {}
        self.bendable = columns[dictionary.many_valued[columns]]
        if len(rows) < 3 * _LEAST_ROWS:
            self.bendable = columns[:0]
        if len(self.bendable):
            self._sort_columns()

    def values(self, term: Term) -> np.ndarray:
        for curve in term:
            if curve not in self._values:
                self._values[curve] = curve(self.table[:, curve.column])
        return math.prod((self._values[curve] for curve in term[1:]), start=self._values[term[0]])

    def _sort_columns(self) -> None:
        """Sort each column downwards, so that a running sum covers the rows above a cut."""
        raw = self.table[:, self.bendable].T
        self.order = np.argsort(-raw, axis=1)
        self.sorted = np.take_along_axis(raw, self.order, axis=1)
        lines = np.array([self.values((self.dictionary.lines[k],)) for k in self.bendable])
        w = self.weights[self.order] / self.weights.sum()
        u = np.take_along_axis(
            lines - (lines @ self.weights / self.weights.sum())[:, None], self.order, 1
        )
        mass, first, second = (np.cumsum(part, axis=1) for part in (w, w * u, w * u * u))
        variance = np.maximum(second[:, -1:], 1e-12)
        self.u, self.mass, n = u, mass, len(self.weights)

        allowed = np.zeros(u.shape, dtype=bool)
        allowed[:, :-1] = self.sorted[:, :-1] > self.sorted[:, 1:]
        allowed[:, : _LEAST_ROWS - 1] = allowed[:, n - _LEAST_ROWS :] = False
        spread = mass * (1 - mass) - first**2 / variance
        self.step_scale = allowed / np.maximum(spread, 1e-9)

        self.places = np.linspace(_LEAST_ROWS, n - _LEAST_ROWS, _BENDS).astype(int)
        mass, first, second, knot = (part[:, self.places] for part in (mass, first, second, u))
        mean, with_line = first - knot * mass, second - knot * first
        spread = with_line - knot * mean - mean**2 - with_line**2 / variance
        self.bend_scale = (spread > 1e-7) / np.maximum(spread, 1e-7)

    def shortlist(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """`residuals` (responses, n) have variance 1, and are multiplied by the weights."""
        return self._single_columns(residuals) + self._products(residuals, chosen)

    def _single_columns(self, residuals: np.ndarray) -> list[Candidate]:
        if not len(self.bendable):
            return []
        steps, bends = np.zeros(self.step_scale.shape), np.zeros(self.bend_scale.shape)
        for residual in residuals:
            ordered = residual[self.order]
            above = np.cumsum(ordered, axis=1)
            moment = np.cumsum(ordered * self.u, axis=1)[:, self.places]
            np.maximum(steps, above**2, out=steps)
            np.maximum(bends, (moment - (self.u * above)[:, self.places]) ** 2, out=bends)
        steps *= self.step_scale
        bends *= self.bend_scale
        promise = np.maximum(steps.max(axis=1), bends.max(axis=1))
        base, found = 2 * math.log(len(self.bendable) + 1), []
        for k in np.argsort(-promise)[:_SHORTLIST]:
            found += [Candidate(term, base + 2) for term in self._smooth(int(self.bendable[k]))]
            if bends[k].max() > 0:
                found.append(Candidate((self._bend(k, self.places[bends[k].argmax()]),), base + 5))
            if steps[k].max() > 0:
                found.append(Candidate((self._step(k, int(steps[k].argmax())),), base + 8))
        return found

    def _smooth(self, column: int) -> list[Term]:
        line, score = self.dictionary.lines[column], self.dictionary.score(column)
        terms = [*self.dictionary.smooth_terms([column]), (score, score, score)]
        if score is not line:
            terms.append((line, line))
        if self.dictionary.is_fenced(column):
            # The tail may matter, but nothing is known far beyond these rows' own range.
            low, high = self.table[:, column].min(), self.table[:, column].max()
            terms.append((self.dictionary.unfenced(column, 2 * low - high, 2 * high - low),))
        return terms

    def _step(self, k: int, place: int) -> Curve:
        above, below = self.sorted[k, place : place + 2]
        return Curve.step(int(self.bendable[k]), below, above, self.mass[k, place])

    def _bend(self, k: int, place: int) -> Curve:
        """The column's line, flattened on the side of the knot that has more rows."""
        line, knot = self.dictionary.lines[self.bendable[k]], self.sorted[k, place]
        knots = np.array(
            [knot, line.knots[1]] if self.mass[k, place] < 0.5 else [line.knots[0], knot]
        )
        return Curve(line.column, knots, line(knots))

    def _products(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """Products of two parents, each a column's score or a term that is already chosen."""
        parents: list[Term] = [(self.dictionary.score(k),) for k in self.columns]
        parents += [term for term in chosen if len(term) < _MOST_CURVES and term not in parents]
        values = np.array([self.values(term) for term in parents])
        values -= (values @ self.weights / self.weights.sum())[:, None]
        squares, weighted = values**2, values * self.weights
        spread = (squares * self.weights) @ squares.T - (
            weighted @ values.T
        ) ** 2 / self.weights.sum()
        gains = np.max([((values * residual) @ values.T) ** 2 for residual in residuals], axis=0)
        gains = np.triu(gains / np.maximum(spread, 1e-6 * self.weights.sum()), 1)
        bar, found = 2 * math.log(len(parents) * (len(parents) - 1) / 2 + 1) + 2, []
        for place in np.argsort(-gains, axis=None)[:_SHORTLIST]:
            first, second = divmod(int(place), len(parents))
            term = parents[first] + parents[second]
            if gains[first, second] > 1 and len(term) <= _MOST_CURVES:
                found.append(Candidate(term, bar))
                straight = tuple(self.dictionary.lines[curve.column] for curve in term)
                if second < len(self.columns) and straight != term:
                    found.append(Candidate(straight, bar))
        return found
