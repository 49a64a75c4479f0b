"""A cheap scan of steps, bends and products for those that residuals seem to follow."""

import itertools
import math
from dataclasses import dataclass, replace

import numpy as np

from cspcr_ppl.learners.terms import N_BINS, Curve, Dictionary, Term

_LEAST_ROWS = 8  # on each side of a step or a bend
_SHORTLIST = 4  # columns, and also products, that go on to an exact comparison
_MOST_CURVES = 3  # in a product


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
        self._values: dict[Curve, np.ndarray] = {}
        self.bendable = columns[dictionary.many_valued[columns]]
        if len(self.bendable):
            self._prepare_cuts()

    def values(self, term: Term) -> np.ndarray:
        for curve in term:
            if curve not in self._values:
                self._values[curve] = curve(self.dictionary.columns[self.rows, curve.column])
        return math.prod((self._values[curve] for curve in term[1:]), start=self._values[term[0]])

    def _above_cuts(self, values: np.ndarray | None) -> np.ndarray:
        """Sums (columns, cuts) of values (columns, n) over the rows above each cut."""
        flat = None if values is None else np.broadcast_to(values, self.lines.shape).ravel()
        sums = np.bincount(self.cells, flat, len(self.bendable) * N_BINS).reshape(-1, N_BINS)
        return np.cumsum(sums[:, :0:-1], axis=1)[:, ::-1]

    def _prepare_cuts(self) -> None:
        dictionary = self.dictionary
        self.bins = np.array([dictionary.bins(k)[self.rows] for k in self.bendable])
        self.cells = (self.bins + N_BINS * np.arange(len(self.bins))[:, None]).ravel()
        lines = np.array([self.values((dictionary.lines[k],)) for k in self.bendable])
        knots = np.array([dictionary.lines[k](dictionary.cuts[k]) for k in self.bendable])
        centres = (lines @ self.shares)[:, None]
        self.lines, self.knots = lines - centres, knots - centres

        weighted = self.lines * self.shares
        self.mass, first, second = map(
            self._above_cuts, (self.shares, weighted, weighted * self.lines)
        )
        variance = np.maximum((weighted * self.lines).sum(axis=1, keepdims=True), 1e-12)
        count = self._above_cuts(None)
        allowed = np.minimum(count, len(self.rows) - count) >= _LEAST_ROWS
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
        above = np.array([self._above_cuts(residual) for residual in residuals])
        moments = np.array([self._above_cuts(residual * self.lines) for residual in residuals])
        steps = above**2 * self.step_scale  # (responses, columns, cuts)
        bends = ((moments - self.knots * above) ** 2).max(axis=0) * self.bend_scale
        promise = np.maximum(steps.max(axis=(0, 2)), bends.max(axis=1))
        base, found = 2 * math.log(len(self.bendable) + 1), []
        promising = np.argsort(-promise)[:_SHORTLIST]
        if len(promising) > 1 and promise.max() > 7 * len(self.rows):
            residual = residuals[steps[:, promising[0]].max(axis=1).argmax()]
            found += [Candidate(term, base + 16) for term in self._corner(promising, residual)]
        for k in promising:
            found += [Candidate(term, base + 2) for term in self._smooth(int(self.bendable[k]))]
            if bends[k].max() > 0:
                found.append(Candidate((self._bend(k, int(bends[k].argmax())),), base + 5))
            if steps[:, k].max() > 4 * len(self.rows):  # a t statistic of 2
                response, cut = divmod(int(steps[:, k].argmax()), N_BINS - 1)
                found.append(Candidate((self._step(k, cut, residuals[response]),), base + 9))
        return found

    def _smooth(self, column: int) -> list[Term]:
        line, score = self.dictionary.lines[column], self.dictionary.score(column)
        terms = [*self.dictionary.smooth_terms([column]), (score, score, score)]
        if score is not line:
            terms.append((line, line))
        if self.dictionary.is_fenced(column):
            # The tail may matter, but nothing is known far beyond these rows' own range.
            values = self.dictionary.columns[self.rows, column]
            low, high = values.min(), values.max()
            terms.append((self.dictionary.unfenced(column, 2 * low - high, 2 * high - low),))
        return terms

    def _step(self, k: int, cut: int, residual: np.ndarray) -> Curve:
        """The best place for a step among the rows in the two bins that meet at the cut."""
        column, bins = int(self.bendable[k]), self.bins[k]
        # Ties leave bins empty, so the neighbours are the nearest bins that have rows.
        lower, upper = bins[bins <= cut].max(), bins[bins > cut].min()
        near = np.flatnonzero((bins == lower) | (bins == upper))
        values = self.dictionary.columns[self.rows[near], column]
        order = np.argsort(-values)
        values, near, beyond = values[order], near[order], bins > upper
        total, mass = (
            part @ beyond + np.cumsum(part[near])[:-1] for part in (residual, self.shares)
        )
        gains = total**2 / np.maximum(mass * (1 - mass), _LEAST_ROWS / len(bins))
        best = int(np.where(values[:-1] > values[1:], gains, -1).argmax())
        return Curve.step(column, values[best + 1], values[best], mass[best])

    def _corner(self, picked: np.ndarray, residual: np.ndarray) -> list[Term]:
        """The best indicator of lying on given sides of cuts in two of the picked columns."""
        best: tuple[float, tuple[int, ...], tuple[int, ...], tuple[int, ...]] = 0.0, (), (), ()
        for pair in itertools.combinations(picked.tolist(), 2):
            cells = self.bins[pair[0]] * np.intp(N_BINS) + self.bins[pair[1]]
            total, mass = (_quadrants(cells, part) for part in (residual, self.shares))
            gains = total**2 / np.maximum(mass * (1 - mass), 4 * _LEAST_ROWS / len(self.rows))
            if gains.max() > best[0]:
                place = tuple(map(int, np.unravel_index(gains.argmax(), gains.shape)))
                best = float(gains.max()), pair, place[:2], place[2:]
        gain, columns, sides, cuts = best
        bins = self.bins[list(columns)]
        if gain < 6 * len(self.rows) or any(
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
        parents: list[Term] = [(self.dictionary.score(k),) for k in self.columns]
        parents += [term for term in chosen if len(term) < _MOST_CURVES and term not in parents]
        values = np.array([self.values(term) for term in parents])
        values = (values - (values @ self.shares)[:, None]).astype(np.float32)  # a rough scan
        rooted = values * np.sqrt(self.shares, dtype=np.float32)
        squares = rooted * values
        spread = np.maximum(squares @ squares.T - (rooted @ rooted.T) ** 2, 1e-6)
        totals = [(values * residual) @ values.T for residual in residuals.astype(np.float32)]
        gains = np.triu(np.max(np.square(totals), axis=0) / (spread * len(self.rows)), 1)
        bar, found = 2 * math.log(len(parents) * (len(parents) - 1) / 2 + 1) + 2, []
        for place in np.argsort(-gains, axis=None)[: 2 * _SHORTLIST]:
            first, second = divmod(int(place), len(parents))
            term = parents[first] + parents[second]
            if gains[first, second] > 2 and len(term) <= _MOST_CURVES:
                found.append(Candidate(term, bar))
                straight = tuple(self.dictionary.lines[curve.column] for curve in term)
                if second < len(self.columns) and straight != term:
                    found.append(Candidate(straight, bar))
        return found


def _quadrants(cells: np.ndarray, values: np.ndarray) -> np.ndarray:
    """Sums (2, 2, cuts, cuts) over the rows below (0) or above (1) each pair of cuts."""
    sums = np.bincount(cells, values, N_BINS**2).reshape(N_BINS, N_BINS).cumsum(0).cumsum(1)
    both, first, second = sums[:-1, :-1], sums[:-1, -1:], sums[-1:, :-1]
    return np.array([[both, first - both], [second - both, sums[-1, -1] - first - second + both]])
