"""A cheap scan of steps, bends and products for those that residuals seem to follow."""

import itertools
import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from cspcr_ppl.learners.dictionary import N_BINS, Dictionary
from cspcr_ppl.learners.terms import Curve, Term
from cspcr_ppl.runtime.arrays import pick_rows
from cspcr_ppl.stats import tuning

_SHORTLIST = 4  # columns, and also products, that go on to an exact comparison
MOST_CURVES = 3  # in a product
# To save time, a candidate is looked at closely only if its rough squared t is over these. Each is
# less than half of the bar that it must then pass.
_WORTH_CORNERS, _WORTH_A_CORNER, _WORTH_A_STEP, _WORTH_A_PRODUCT = 7, 6, 4, 2
_ABOVE = np.tri(N_BINS, N_BINS - 1, -1)  # Which bins lie above each cut.
_SIDES = np.vstack([1 - _ABOVE.T, _ABOVE.T]).astype(np.float32)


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
        self._values = dict(zip((dictionary.lines[k] for k in self._raw), lines, strict=True))
        many_valued = dictionary.many_valued[columns]
        self.bendable = columns[many_valued]
        if len(self.bendable):
            self._prepare_cuts(lines[many_valued])

    def values(self, terms: list[Term], scale: np.ndarray | float = 1.0) -> np.ndarray:
        """Each term's values (terms, rows), times the `scale` of each row."""
        values = np.empty((len(terms), len(self.rows)))
        for row, (first, *others) in zip(values, terms, strict=True):
            np.multiply(self._curve(first), scale, out=row)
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
        return np.array(sums).reshape(len(sums), -1, N_BINS) @ _ABOVE

    def _prepare_cuts(self, lines: np.ndarray) -> None:
        dictionary, columns = self.dictionary, self.bendable
        self.bins = dictionary.bins(self.rows, columns)
        self.cells = (self.bins + N_BINS * np.arange(len(self.bins))[:, None]).ravel()
        self._space = np.empty(lines.shape)
        knots = dictionary.as_lines(dictionary.cuts[columns].T, columns).T
        centres = (lines @ self.shares)[:, None]
        lines -= centres
        self.lines, self.knots = lines, knots - centres

        weighted = lines * self.shares
        squares = weighted * lines
        self.mass, first, second = self._above_cuts([self.shares, weighted, squares])
        counts = np.bincount(self.cells, minlength=len(columns) * N_BINS).reshape(-1, N_BINS)
        self.counts, count = counts.tolist(), counts @ _ABOVE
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
        best_steps, best_bends = steps.max(axis=(0, 2)), bends.max(axis=1)
        promise, n = np.maximum(best_steps, best_bends), len(self.rows)
        bar, candidates = 2 * math.log(len(self.bendable) + 1), []
        promising = (-promise).argsort()[:_SHORTLIST].tolist()
        if len(promising) > 1 and promise[promising[0]] > _WORTH_CORNERS * n:
            residual = residuals[steps[:, promising[0]].argmax() // (N_BINS - 1)]
            corners = self._corner(promising, residual)
            candidates += [Candidate(term, bar + tuning.BAR_CORNER) for term in corners]
        for k in promising:
            smooth = self._smooth(int(self.bendable[k]))
            candidates += [Candidate(term, bar + tuning.BAR_CURVE) for term in smooth]
            if best_bends[k] > 0:
                bend = self._bend(k, int(bends[k].argmax()))
                candidates.append(Candidate((bend,), bar + tuning.BAR_BEND))
            if best_steps[k] > _WORTH_A_STEP * n:
                response, cut = divmod(int(steps[:, k].argmax()), N_BINS - 1)
                low, high, share = self._step(k, cut, residuals[response])
                step = Curve.step(int(self.bendable[k]), low, high, -share, 1 - share)
                candidates.append(Candidate((step,), bar + tuning.BAR_STEP))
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

    def _step(self, k: int, cut: int, residual: np.ndarray) -> tuple[float, float, float]:
        """The best place for a step among the rows in the two bins that meet at the cut.

        That is the values on either side of it, and the share of the rows that are above it.
        """
        column, bins = int(self.bendable[k]), self.bins[k]
        # Ties leave bins empty, so the neighbours are the nearest bins that have rows.
        counts = self.counts[k]
        lower = next(j for j in range(cut, -1, -1) if counts[j])
        upper = next(j for j in range(cut + 1, N_BINS) if counts[j])
        near = ((bins == lower) | (bins == upper)).nonzero()[0]
        near = near[(-self._raw[column][near]).argsort()]
        values, near = self._raw[column][near], near[:-1]
        total, mass = residual[near].cumsum(), self.shares[near].cumsum()
        if upper < N_BINS - 1:
            total += residual @ (bins > upper)
            mass += self.mass[k, upper]
        gains = total**2 / np.maximum(mass - mass**2, tuning.ROWS_BESIDE_A_CUT / len(bins))
        gains[values[:-1] == values[1:]] = -1
        best = int(gains.argmax())
        return float(values[best + 1]), float(values[best]), float(mass[best])

    def _corner(self, picked: list[int], residual: np.ndarray) -> list[Term]:
        """The best indicator of lying on given sides of cuts in two of the picked columns."""
        pairs = list(itertools.combinations(picked, 2))
        firsts = {k: self.bins[k] * np.intp(N_BINS) for k in picked[:-1]}
        cells = [firsts[first] + self.bins[second] for first, second in pairs]
        total, mass = (_quadrants(cells, part) for part in (residual, self.shares))
        mass -= mass**2
        total *= total
        total /= mass.clip(4 * tuning.ROWS_BESIDE_A_CUT / len(self.rows), np.inf, out=mass)
        pair, place = divmod(int(total.argmax()), len(_SIDES) ** 2)
        columns, places = pairs[pair], divmod(place, len(_SIDES))
        sides, cuts = zip(*(divmod(place, N_BINS - 1) for place in places), strict=True)
        if total[pair, *places] < _WORTH_A_CORNER * len(self.rows) or not all(
            any(self.counts[k][: cut + 1]) and any(self.counts[k][cut + 1 :])
            for k, cut in zip(columns, cuts, strict=True)
        ):
            return []
        curves = []
        for own, other in ((0, 1), (1, 0)):
            inside = (self.bins[columns[other]] > cuts[other]) == bool(sides[other])
            below, above, _ = self._step(columns[own], cuts[own], residual * inside)
            column = int(self.bendable[columns[own]])
            curves.append(Curve.step(column, below, above, 1.0 - sides[own], sides[own]))
        return [tuple(curves)]

    def _bend(self, k: int, cut: int) -> Curve:
        """The column's line, flattened on the side of the knot that has more rows."""
        column = self.bendable[k]
        line, knot = self.dictionary.lines[column], self.dictionary.cuts[column, cut]
        knots = [knot, line.knots[1]] if self.mass[k, cut] < 0.5 else [line.knots[0], knot]
        return Curve(line.column, np.array(knots), np.array([line.at(end) for end in knots]))

    def _products(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """Products of two parents, each a column's score or a term that is already chosen."""
        if not len(self.columns):
            return []
        parents: list[Term] = [(self.dictionary.normal_score(k),) for k in self.columns.tolist()]
        parents += [term for term in chosen if len(term) < MOST_CURVES and term not in parents]
        values = self.values(parents)
        values -= (values @ self.shares)[:, None]
        values = values.astype(np.float32)  # The scan is a rough one.
        rooted = values * np.sqrt(self.shares, dtype=np.float32)
        squares = rooted * values
        spread = np.maximum(squares @ squares.T - (rooted @ rooted.T) ** 2, 1e-6)
        totals = np.array([(values * own) @ values.T for own in residuals.astype(np.float32)])
        gains = (totals**2).max(axis=0) / (spread * len(self.rows))
        pairs = zip(
            *(places.tolist() for places in (gains > _WORTH_A_PRODUCT).nonzero()), strict=True
        )
        best = sorted((pair for pair in pairs if pair[0] < pair[1]), key=lambda pair: -gains[pair])
        bar = 2 * math.log(len(parents) * (len(parents) - 1) / 2 + 1) + tuning.BAR_CURVE
        candidates = []
        for first, second in best[: 2 * _SHORTLIST]:
            if len(term := parents[first] + parents[second]) <= MOST_CURVES:
                candidates.append(Candidate(term, bar))
                straight = tuple(self.dictionary.lines[curve.column] for curve in term)
                if second < len(self.columns) and straight != term:
                    candidates.append(Candidate(straight, bar))
        return candidates


def _quadrants(cells: list[np.ndarray], values: np.ndarray) -> np.ndarray:
    """For each pair of columns, rough sums over the rows on each side of each pair of cuts."""
    sums = np.array([np.bincount(own, values, N_BINS**2) for own in cells], dtype=np.float32)
    return _SIDES @ sums.reshape(-1, N_BINS, N_BINS) @ _SIDES.T
