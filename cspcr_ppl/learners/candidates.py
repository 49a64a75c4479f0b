"""A cheap scan of steps, bends and products for those that residuals seem to follow."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.learners.terms import N_BINS, Curve, Dictionary, Term
from cspcr_ppl.runtime.arrays import pick_rows
from cspcr_ppl.stats import tuning

_SHORTLIST = 4  # columns, and also products, that go on to an exact comparison
MOST_CURVES = 3  # in a product
# To save time, a candidate is looked at closely only if its rough squared t is over these. Each is
# less than half of the bar that it must then pass.
_WORTH_CORNERS, _WORTH_A_CORNER, _WORTH_A_STEP, _WORTH_A_PRODUCT = 7, 6, 4, 2
# Which bins lie below each cut, and then which lie above it.
_SIDES = np.vstack([np.tri(N_BINS - 1, N_BINS), 1 - np.tri(N_BINS - 1, N_BINS)]).astype(np.float32)


@dataclass(frozen=True)
class Candidate:
    """`bar` is the squared t statistic that the best term of its kind would reach by chance."""

    term: Term
    bar: float


class Scan:
    """Scores candidates on the dictionary's `rows`, allowing only for each column's own line.

    Cuts are tried at the edges of a column's bins. Sums above every cut of every column then come
    from one count, and only a promising step is placed exactly.
    """

    def __init__(
        self, dictionary: Dictionary, rows: np.ndarray, weights: np.ndarray, columns: np.ndarray
    ) -> None:
        self.dictionary, self.rows, self.columns = dictionary, rows, columns
        self.shares = weights / weights.sum()
        raw = pick_rows(dictionary.columns, rows, columns)
        lines = dictionary.as_lines(raw.copy(order="K"), columns).T
        self._raw = dict(zip(columns.tolist(), raw.T, strict=True))
        self._values = {dictionary.lines[k]: line for k, line in zip(columns, lines, strict=True)}
        many_valued = dictionary.many_valued[columns]
        self.bendable = columns[many_valued]
        if len(self.bendable):
            self._prepare_cuts(lines[many_valued])

    def values(self, terms: list[Term]) -> np.ndarray:
        """Each term's values (terms, rows)."""
        values = np.empty((len(terms), len(self.rows)))
        for row, (first, *others) in zip(values, terms, strict=True):
            row[:] = self._curve(first)
            for curve in others:
                row *= self._curve(curve)
        return values

    def _curve(self, curve: Curve) -> np.ndarray:
        if curve not in self._values:
            if curve.column not in self._raw:
                self._raw[curve.column] = self.dictionary.columns[self.rows, curve.column]
            self._values[curve] = curve(self._raw[curve.column])
        return self._values[curve]

    def _above_cuts(self, parts: Iterable[np.ndarray]) -> np.ndarray:
        """Sums (parts, columns, cuts) over the rows above each cut. A part is (columns, n)."""
        sums = []
        for part in parts:
            self._space[:] = part
            sums.append(np.bincount(self.cells, self._space.ravel(), len(self.bins) * N_BINS))
        return np.reshape(sums, (len(sums), -1, N_BINS))[..., :0:-1].cumsum(axis=-1)[..., ::-1]

    def _prepare_cuts(self, lines: np.ndarray) -> None:
        dictionary, columns = self.dictionary, self.bendable
        self.bins = np.array([dictionary.bins(k, self._raw[k]) for k in columns.tolist()])
        self.cells = (self.bins + N_BINS * np.arange(len(self.bins))[:, None]).ravel()
        self._space = np.empty(lines.shape)
        knots = dictionary.as_lines(dictionary.cuts[columns].T, columns).T
        centres = (lines @ self.shares)[:, None]
        lines -= centres
        self.lines, self.knots = lines, knots - centres

        weighted = lines * self.shares
        squares = weighted * lines
        count, self.mass, first, second = self._above_cuts(
            [np.ones(1), self.shares, weighted, squares]
        )
        self.counts = -np.diff(count, prepend=len(self.rows), append=0)  # of each bin
        variance = np.maximum(squares.sum(axis=1, keepdims=True), 1e-12)
        allowed = np.minimum(count, len(self.rows) - count) >= tuning.ROWS_BESIDE_A_CUT
        # Each spread is the candidate's variance, less what the column's line explains of it.
        spread = self.mass * (1 - self.mass) - first**2 / variance
        self.step_scale = allowed / np.maximum(spread, 1e-7)
        mean, with_line = first - self.knots * self.mass, second - self.knots * first
        spread = with_line - self.knots * mean - mean**2 - with_line**2 / variance
        self.bend_scale = (allowed & (spread > 1e-7)) / np.maximum(spread, 1e-7)

    def shortlist(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """`residuals` (responses, n) have variance 1, and are multiplied by the weights."""
        return self._single_columns(residuals) + self._products(residuals, chosen)

    def _single_columns(self, residuals: np.ndarray) -> list[Candidate]:
        if not len(self.bendable):
            return []
        above = self._above_cuts(residuals)
        moments = self._above_cuts(residual * self.lines for residual in residuals)
        steps = above**2 * self.step_scale  # (responses, columns, cuts)
        bends = ((moments - self.knots * above) ** 2).max(axis=0) * self.bend_scale
        promise = np.maximum(steps.max(axis=(0, 2)), bends.max(axis=1))
        bar, candidates = 2 * math.log(len(self.bendable) + 1), []
        promising = np.argsort(-promise)[:_SHORTLIST]
        if len(promising) > 1 and promise.max() > _WORTH_CORNERS * len(self.rows):
            residual = residuals[steps[:, promising[0]].max(axis=1).argmax()]
            candidates += [
                Candidate(term, bar + tuning.BAR_CORNER)
                for term in self._corner(promising, residual)
            ]
        for k in promising:
            candidates += [
                Candidate(term, bar + tuning.BAR_CURVE)
                for term in self._smooth(int(self.bendable[k]))
            ]
            if bends[k].max() > 0:
                candidates.append(
                    Candidate((self._bend(k, int(bends[k].argmax())),), bar + tuning.BAR_BEND)
                )
            if steps[:, k].max() > _WORTH_A_STEP * len(self.rows):
                response, cut = divmod(int(steps[:, k].argmax()), N_BINS - 1)
                candidates.append(
                    Candidate((self._step(k, cut, residuals[response]),), bar + tuning.BAR_STEP)
                )
        return candidates

    def _smooth(self, column: int) -> list[Term]:
        line, score = self.dictionary.lines[column], self.dictionary.normal_score(column)
        terms = [*self.dictionary.smooth_terms([column]), (score, score, score)]
        if score is not line:
            terms.append((line, line))
        if self.dictionary.fenced[column]:
            # The tail may matter, but nothing is known far beyond these rows' own range.
            values = self._raw[column]
            low, high = values.min(), values.max()
            terms.append((self.dictionary.unfenced(column, 2 * low - high, 2 * high - low),))
        return terms

    def _step(self, k: int, cut: int, residual: np.ndarray) -> Curve:
        """The best place for a step among the rows in the two bins that meet at the cut."""
        column, bins = int(self.bendable[k]), self.bins[k]
        # Ties leave bins empty, so the neighbours are the nearest bins that have rows.
        counts = self.counts[k]
        lower = next(j for j in range(cut, -1, -1) if counts[j])
        upper = next(j for j in range(cut + 1, N_BINS) if counts[j])
        near = np.flatnonzero((bins == lower) | (bins == upper))
        values = self._raw[column][near]
        order = np.argsort(-values)
        values, near, beyond = values[order], near[order], bins > upper
        total = residual @ beyond + residual[near[:-1]].cumsum()
        mass = (self.mass[k, upper] if upper < N_BINS - 1 else 0) + self.shares[near[:-1]].cumsum()
        gains = total**2 / np.maximum(mass * (1 - mass), tuning.ROWS_BESIDE_A_CUT / len(bins))
        best = int(np.where(values[:-1] > values[1:], gains, -1).argmax())
        return Curve.step(column, values[best + 1], values[best], mass[best])

    def _corner(self, picked: np.ndarray, residual: np.ndarray) -> list[Term]:
        """The best indicator of lying on given sides of cuts in two of the picked columns."""
        pairs = list(itertools.combinations(picked.tolist(), 2))
        cells = [self.bins[first] * np.intp(N_BINS) + self.bins[second] for first, second in pairs]
        total, mass = (_quadrants(cells, part) for part in (residual, self.shares))
        gains = total**2 / np.maximum(
            mass * (1 - mass), 4 * tuning.ROWS_BESIDE_A_CUT / len(self.rows)
        )
        pair, *places = np.unravel_index(gains.argmax(), gains.shape)
        columns = pairs[pair]
        sides, cuts = zip(*(divmod(int(place), N_BINS - 1) for place in places), strict=True)
        bins = self.bins[list(columns)]
        if gains[pair, *places] < _WORTH_A_CORNER * len(self.rows) or any(
            not row.min() <= cut < row.max() for row, cut in zip(bins, cuts, strict=True)
        ):
            return []
        curves = []
        for own, other in ((0, 1), (1, 0)):
            inside = (bins[other] > cuts[other]) == sides[other]
            step = self._step(columns[own], cuts[own], residual * inside)
            curves.append(replace(step, values=np.array([1.0 - sides[own], sides[own]])))
        return [tuple(curves)]

    def _bend(self, k: int, cut: int) -> Curve:
        """The column's line, flattened on the side of the knot that has more rows."""
        column = self.bendable[k]
        line, knot = self.dictionary.lines[column], self.dictionary.cuts[column, cut]
        knots = np.array(
            [knot, line.knots[1]] if self.mass[k, cut] < 0.5 else [line.knots[0], knot]
        )
        return Curve(line.column, knots, line(knots))

    def _products(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """Products of two parents, each a column's score or a term that is already chosen."""
        if not len(self.columns):
            return []
        parents: list[Term] = [(self.dictionary.normal_score(k),) for k in self.columns]
        parents += [term for term in chosen if len(term) < MOST_CURVES and term not in parents]
        values = self.values(parents)
        values -= (values @ self.shares)[:, None]
        values = values.astype(np.float32)  # The scan is a rough one.
        rooted = values * np.sqrt(self.shares, dtype=np.float32)
        squares = rooted * values
        spread = np.maximum(squares @ squares.T - (rooted @ rooted.T) ** 2, 1e-6)
        totals = [(values * residual) @ values.T for residual in residuals.astype(np.float32)]
        gains = np.triu(np.max(np.square(totals), axis=0) / (spread * len(self.rows)), 1)
        bar, candidates = (
            2 * math.log(len(parents) * (len(parents) - 1) / 2 + 1) + tuning.BAR_CURVE,
            [],
        )
        for place in np.argsort(-gains, axis=None)[: 2 * _SHORTLIST]:
            first, second = divmod(int(place), len(parents))
            term = parents[first] + parents[second]
            if gains[first, second] > _WORTH_A_PRODUCT and len(term) <= MOST_CURVES:
                candidates.append(Candidate(term, bar))
                straight = tuple(self.dictionary.lines[curve.column] for curve in term)
                if second < len(self.columns) and straight != term:
                    candidates.append(Candidate(straight, bar))
        return candidates


def _quadrants(cells: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """For each pair of columns, rough sums over the rows on each side of each pair of cuts."""
    sums = np.array([np.bincount(own, values, N_BINS**2) for own in cells], dtype=np.float32)
    return _SIDES @ sums.reshape(-1, N_BINS, N_BINS) @ _SIDES.T
