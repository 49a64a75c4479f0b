"""Candidates that multiply a chosen term by a new shape of any column, up to three shapes in all.

Shapes are one-sided and not centred, so that a rule such as "old and a smoker" is a single term.
"""

import bisect
import itertools
import math
from dataclasses import replace

import numpy as np

from cspcr_ppl.learners.candidates import MOST_CURVES, Candidate, Scan
from cspcr_ppl.learners.terms import Curve, Dictionary, Term
from cspcr_ppl.runtime.arrays import row_chunks
from cspcr_ppl.stats import tuning

_CUTS = [3, 7, 10, 13, 15, 17, 20, 23, 27]  # among the dictionary's: about the deciles
_SHORTLIST = 60
_CACHED_CELLS = 250_000
_PLACED = 8  # of the shortlist, whose steps are placed exactly


class Products:
    """Scores every parent times every shape at once, on the rows of a `scan`.

    The parents are the constant, the chosen terms and their parts.
    """

    def __init__(self, scan: Scan, columns: np.ndarray) -> None:
        self.scan, self.n_columns = scan, len(columns)
        self.raw = {k: scan.dictionary.columns[scan.rows, k] for k in columns.tolist()}
        shapes = [_Shapes(scan.dictionary, k) for k in self.raw]
        self.places = [(own, number) for own in shapes for number in range(own.count)]
        self.values = np.empty((len(self.places), len(scan.rows)), dtype=np.float32)
        ends = np.cumsum([own.count for own in shapes])
        for own, space in zip(shapes, np.split(self.values, ends[:-1]), strict=True):
            own.fill(space, self.raw[own.line.column])
        self.parents: dict[Term, tuple[np.ndarray, np.ndarray]] = {}

    def _add_parents(self, chosen: list[Term]) -> None:
        """Each with its values, and the spread of its product with each shape beyond itself."""
        parts = [(curve,) for term in chosen for curve in term]
        wanted = dict.fromkeys([(), *(t for t in chosen if len(t) < MOST_CURVES), *parts])
        new = [term for term in wanted if term not in self.parents]
        if not new:
            return
        ones = np.ones(len(self.scan.rows))
        values = np.array([self.scan.values([t])[0] if t else ones for t in new], dtype=np.float32)
        weighted = values**2 * self.scan.shares.astype(np.float32)
        sizes, step = weighted.sum(axis=1, keepdims=True), 1 + _CACHED_CELLS // len(ones)
        squares = (self.values[some] ** 2 for some in row_chunks(len(self.values), step))
        whole = np.hstack([weighted @ part.T for part in squares])
        spreads = whole - (weighted @ self.values.T) ** 2 / np.maximum(sizes, 1e-30)
        spreads = np.where(spreads > 1e-4 * whole + 1e-30, spreads, np.inf)
        self.parents.update(zip(new, zip(values, spreads, strict=True), strict=True))

    def shortlist(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """`residuals` (responses, n) have variance 1, and are multiplied by the weights."""
        self._add_parents(chosen)
        terms = list(self.parents)
        parents, spreads = map(np.array, zip(*self.parents.values(), strict=True))
        totals = np.array([(parents * r) @ self.values.T for r in residuals.astype(np.float32)])
        gains = (totals**2).max(axis=0) / (spreads * len(self.scan.rows))
        bar = 2 * math.log(len(terms) * self.n_columns) + tuning.BAR_PRODUCT
        best = np.argpartition(-gains, min(_SHORTLIST, gains.size - 1), axis=None)[:_SHORTLIST]
        best = best[np.argsort(-gains.ravel()[best])]
        found = []
        # The rough gain takes too little out of a candidate, so it is lower than the exact one.
        for rank, place in enumerate(best[gains.ravel()[best] > bar / 5].tolist()):
            i, j = divmod(place, len(self.places))
            shape = self.places[j][0].curve(self.places[j][1])
            found.append((*terms[i], shape))
            if rank < _PLACED and shape.shape == "step":
                residual = residuals[np.abs(totals[:, i, j]).argmax()]
                found.append((*terms[i], self._placed(shape, parents[i], residual)))
        return [Candidate(term, bar) for term in found]

    def _placed(self, step: Curve, parent: np.ndarray, residual: np.ndarray) -> Curve:
        """The step at the best place between any two rows."""
        order = np.argsort(self.raw[step.column])
        values, parent = self.raw[step.column][order], parent[order].astype(float)
        total = np.cumsum(parent * residual[order])
        mass = np.cumsum(parent**2 * self.scan.shares[order])
        total, mass = total[:-1] - total[-1] * mass[:-1] / mass[-1], mass[:-1] / mass[-1]
        gains = total**2 / np.maximum(mass * (1 - mass), tuning.ROWS_BESIDE_A_CUT / len(values))
        k = int(np.where(values[1:] > values[:-1], gains, -1).argmax())
        return replace(Curve.step(step.column, values[k], values[k + 1], 0.0), values=step.values)


class _Shapes:
    """A column's line and powers, both sides of each of its steps, and both of each bend.

    A scan needs only their values, so a `Curve` is made of a shape once it is shortlisted.
    """

    def __init__(self, dictionary: Dictionary, column: int) -> None:
        self.line, ordered = dictionary.lines[column], dictionary.ordered[column]
        self.many_valued = bool(dictionary.many_valued[column])
        cuts = np.unique(dictionary.cuts[column, _CUTS if self.many_valued else []])
        self.cuts = cuts[cuts < ordered[-1]]
        self.after = ordered[ordered.searchsorted(self.cuts, "right")]
        low, high = self.line.knots
        self.below, self.above = self.cuts[low < self.cuts], self.cuts[self.cuts < high]
        counts = [3, len(self.cuts), len(self.cuts), len(self.below), len(self.above)]
        self.starts = list(itertools.accumulate(counts, initial=0))
        self.count = self.starts[-1] if self.many_valued else 2
        self._curves: dict[int, Curve] = {}

    def fill(self, space: np.ndarray, raw: np.ndarray) -> None:
        """Write each shape's values at the `raw` ones into a row of `space`."""
        if not self.many_valued:
            space[:] = [self.curve(number)(raw) for number in range(2)]
            return
        powers, under, over, below, above = (space[a:b] for a, b in itertools.pairwise(self.starts))
        powers[0] = self.line(raw)
        for k in (1, 2):
            np.multiply(powers[k - 1], powers[0], out=powers[k])
        np.greater(raw, (self.cuts + self.after)[:, None] / 2, out=over)
        np.subtract(1, over, out=under)
        for part, cuts, side in ((below, self.below, np.minimum), (above, self.above, np.maximum)):
            np.subtract(powers[0], self.line(cuts).astype(np.float32)[:, None], out=part)
            side(part, 0, out=part)

    def curve(self, number: int) -> Curve:
        """The same object each time, since terms are compared by their curves' identity."""
        if number not in self._curves:
            self._curves[number] = self._new_curve(number)
        return self._curves[number]

    def _new_curve(self, number: int) -> Curve:
        line, (low, high) = self.line, self.line.knots
        if not self.many_valued:
            return replace(line, values=np.eye(2)[number])
        kind = bisect.bisect(self.starts, number) - 1
        k = number - self.starts[kind]
        if kind == 0:
            grid = np.linspace(low, high, 33)
            return Curve(line.column, grid, line(grid) ** (k + 1)) if k else line
        if kind <= 2:
            step = Curve.step(line.column, self.cuts[k], self.after[k], 0.0)
            return replace(step, values=np.eye(2)[kind - 1])
        cut = (self.below if kind == 3 else self.above)[k]
        knots = np.array([low, cut] if kind == 3 else [cut, high])
        return Curve(line.column, knots, line(knots) - line(np.array([cut])))
