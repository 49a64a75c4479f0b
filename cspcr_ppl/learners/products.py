"""Candidates that multiply a chosen term by a new shape of any column, up to three in all."""

import math

import numpy as np

from cspcr_ppl.learners.candidates import MOST_CURVES, Candidate, Scan
from cspcr_ppl.learners.shapes import Shapes
from cspcr_ppl.learners.terms import Curve, Term
from cspcr_ppl.stats import tuning

_SHORTLIST = 60
_PLACED = 8  # of the shortlist, whose steps are placed exactly
# Both sides of a cut often add the same to a fit. This is more than rounding, so that the rarer
# side comes first, as it would in a rule.
_FOR_RARITY = 1e-3


class Products:
    """Scores every parent times every shape at once, on the rows of a `scan`.

    The parents are the constant, the chosen terms and their parts.
    """

    def __init__(self, scan: Scan, columns: np.ndarray) -> None:
        self.scan, self.n_columns = scan, len(columns)
        self.shapes = Shapes(scan.dictionary, scan.rows, columns)
        self._ordered: dict[int, tuple[np.ndarray, np.ndarray]] = {}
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
        sums, whole = self.shapes.sums_and_squares(weighted)
        sizes = weighted.sum(axis=1, keepdims=True)
        spreads = whole - sums**2 / np.maximum(sizes, 1e-30)
        # A difference of two sums is only rounding if it is far below either.
        varies = (spreads > 1e-4 * whole + 1e-5 * sizes) & self.shapes.usable
        spreads = np.where(varies, spreads / (1 + _FOR_RARITY * self.shapes.is_rare), np.inf)
        self.parents.update(zip(new, zip(values, spreads, strict=True), strict=True))

    def shortlist(self, residuals: np.ndarray, chosen: list[Term]) -> list[Candidate]:
        """`residuals` (responses, n) have variance 1, and are multiplied by the weights."""
        self._add_parents(chosen)
        terms = list(self.parents)
        parents, spreads = map(np.array, zip(*self.parents.values(), strict=True))
        totals = np.array([self.shapes.sums(parents * r) for r in residuals.astype(np.float32)])
        gains = (totals**2).max(axis=0) / (spreads * len(self.scan.rows))
        bar = 2 * math.log(len(terms) * self.n_columns) + tuning.BAR_PRODUCT
        best = np.argpartition(-gains, min(_SHORTLIST, gains.size - 1), axis=None)[:_SHORTLIST]
        best = best[np.argsort(-gains.ravel()[best])]
        found = []
        # The rough gain takes too little out of a candidate, so it is lower than the exact one.
        for rank, place in enumerate(best[gains.ravel()[best] > bar / 5].tolist()):
            i, j = divmod(place, gains.shape[1])
            shape = self.shapes.curve(j)
            found.append((*terms[i], shape))
            if rank < _PLACED and shape.shape == "step":
                residual = residuals[np.abs(totals[:, i, j]).argmax()]
                found.append((*terms[i], self._placed(shape, parents[i], residual)))
        return [Candidate(term, bar) for term in found]

    def _placed(self, step: Curve, parent: np.ndarray, residual: np.ndarray) -> Curve:
        """The step at the best place between any two rows."""
        if step.column not in self._ordered:
            raw = self.scan.dictionary.columns[self.scan.rows, step.column]
            order = raw.argsort()
            self._ordered[step.column] = order, raw[order]
        order, values = self._ordered[step.column]
        parent = parent[order].astype(float)
        total = np.cumsum(parent * residual[order])
        mass = np.cumsum(parent**2 * self.scan.shares[order])
        total, mass = total[:-1] - total[-1] * mass[:-1] / mass[-1], mass[:-1] / mass[-1]
        gains = total**2 / np.maximum(mass * (1 - mass), tuning.ROWS_BESIDE_A_CUT / len(values))
        k = int(np.where(values[1:] > values[:-1], gains, -1).argmax())
        return Curve.step(step.column, values[k], values[k + 1], *step.values)
