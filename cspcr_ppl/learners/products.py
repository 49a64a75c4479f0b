"""Candidates that multiply a chosen term by a new shape of any column, up to three shapes in all.

Shapes are one-sided and not centred, so that a rule such as "old and a smoker" is a single term.
"""

import math
from dataclasses import replace

import numpy as np

from cspcr_ppl.learners.candidates import MOST_CURVES, Candidate, Scan
from cspcr_ppl.learners.terms import Curve, Dictionary, Term
from cspcr_ppl.stats import tuning

_CUTS = [3, 7, 10, 13, 15, 17, 20, 23, 27]  # among the dictionary's: about the deciles
_SHORTLIST = 60
_PLACED = 8  # of the shortlist, whose steps are placed exactly


class Products:
    """Scores every parent times every shape at once, on the rows of a `scan`.

    The parents are the constant, the chosen terms and their parts.
    """

    def __init__(self, scan: Scan, columns: np.ndarray) -> None:
        self.scan, self.n_columns = scan, len(columns)
        self.shapes = [shape for k in columns.tolist() for shape in _shapes(scan.dictionary, k)]
        self.values = np.empty((len(self.shapes), len(scan.rows)), dtype=np.float32)
        raw = {k: scan.dictionary.columns[scan.rows, k] for k in columns.tolist()}
        for row, shape in zip(self.values, self.shapes, strict=True):
            row[:] = shape(raw[shape.column])
        self.squares, self.raw = self.values**2, raw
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
        sizes, whole = weighted.sum(axis=1, keepdims=True), weighted @ self.squares.T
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
            i, j = divmod(place, len(self.shapes))
            found.append((*terms[i], self.shapes[j]))
            if rank < _PLACED and self.shapes[j].shape == "step":
                residual = residuals[np.abs(totals[:, i, j]).argmax()]
                found.append((*terms[i], self._placed(self.shapes[j], parents[i], residual)))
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


def _shapes(dictionary: Dictionary, column: int) -> list[Curve]:
    """Both sides of each of a column's steps and bends, and its line and powers."""
    line, ordered = dictionary.lines[column], dictionary.ordered[column]
    sides = np.eye(2)
    if not dictionary.many_valued[column]:
        return [Curve(column, line.knots, side, "line") for side in sides]
    grid = np.linspace(line.knots[0], line.knots[1], 33)
    shapes = [line, *(Curve(column, grid, line(grid) ** power) for power in (2, 3))]
    for cut in np.unique(dictionary.cuts[column, _CUTS]).tolist():
        if (after := ordered.searchsorted(cut, "right")) == len(ordered):
            continue
        step = Curve.step(column, cut, ordered[after], 0.0)
        shapes += [replace(step, values=side) for side in sides]
        for knots in (np.array([line.knots[0], cut]), np.array([cut, line.knots[1]])):
            if knots[0] < knots[1]:
                shapes.append(Curve(column, knots, line(knots) - line(np.array([cut]))))
    return shapes
